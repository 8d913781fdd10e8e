// A disk whose queues are served by two Workers, so that it can use more than one core. The main thread only talks to the
// front end, and each Worker runs this same file.
// Run it with: deno run --allow-ffi --allow-read --allow-write workers.ts SOCKET FILE
import { fdatasyncSync, openSync, statSync } from "node:fs";
import { runBackend } from "../cli/frame/mod.ts";
import { bytes, type Chain, le16, le32, le64, serve, serveRings, struct, u8, workerEngine } from "../mod.ts";

const VIRTIO_ID_BLOCK = 2;
const VIRTIO_BLK_F_MQ = 1n << 12n;
const [VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT] = [0, 1];
const [VIRTIO_BLK_S_OK, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_UNSUPP] = [0, 1, 2];
const SECTOR = 512;
/** QEMU asks for a queue for each CPU of the guest, unless told `num-queues`. vhost-user has room for 256. */
const QUEUES = 256;

const VirtioBlkConfig = struct({
  capacity: le64,
  size_max: le32,
  seg_max: le32,
  geometry: bytes(4),
  blk_size: le32,
  topology: bytes(8),
  writeback: u8,
  unused0: u8,
  num_queues: le16,
});
const VirtioBlkReq = struct({ type: le32, reserved: le32, sector: le64 });

/** A Worker may block, since that holds up only its own queues. Returns the status. */
function execute(fd: number, capacity: number, request: Chain, reply: Chain): number {
  const { type, sector } = request.readStruct(VirtioBlkReq);
  if (type !== VIRTIO_BLK_T_IN && type !== VIRTIO_BLK_T_OUT) return VIRTIO_BLK_S_UNSUPP;
  const position = Number(sector) * SECTOR;
  const length = type === VIRTIO_BLK_T_IN ? reply.writable : request.readable;
  if (position + length > capacity * SECTOR) return VIRTIO_BLK_S_IOERR;
  const moved = type === VIRTIO_BLK_T_IN ? reply.receiveFrom(fd, position) : request.sendTo(fd, position);
  // With no VIRTIO_BLK_F_FLUSH, a write must be durable once it is complete.
  if (type === VIRTIO_BLK_T_OUT) fdatasyncSync(fd);
  return moved === length ? VIRTIO_BLK_S_OK : VIRTIO_BLK_S_IOERR;
}

if ("WorkerGlobalScope" in globalThis) {
  // The main thread passes the file's path and its size in sectors as the Worker's name.
  const { path, capacity } = JSON.parse(self.name);
  const fd = openSync(path, "r+");
  serveRings(() => (request) => {
    // The status is the last writable byte. It is set to an error first, in case the request throws.
    const reply = request.splitWritable(Math.max(0, request.writable - 1));
    request.writeUint8(VIRTIO_BLK_S_IOERR);
    const status = execute(fd, capacity, request, reply);
    request.writeOffset -= 1;
    request.writeUint8(status);
  });
} else {
  await runBackend({
    name: "workers.ts",
    flags: { file: { value: "FILE", required: true, help: "The disk's image" } },
    positionals: ["socket-path", "file"],
    capabilities: { type: "block" },
    qemuDevice: (chardev) => `-device vhost-user-blk-pci,chardev=${chardev}`,
    start(flags, backend) {
      const capacity = Math.floor(statSync(flags.file).size / SECTOR);
      const name = JSON.stringify({ path: flags.file, capacity });
      const engines = [0, 1].map(() => {
        const worker = new Worker(import.meta.url, { type: "module", name });
        backend.use({ [Symbol.dispose]: () => worker.terminate() });
        return workerEngine(worker);
      });
      const device = () => ({
        deviceId: VIRTIO_ID_BLOCK,
        features: VIRTIO_BLK_F_MQ,
        config: VirtioBlkConfig.encode({ capacity, num_queues: QUEUES }),
        queues: Array.from({ length: QUEUES }, (_, index) => engines[index % engines.length]),
      });
      backend.serve((options) => serve({ ...options, device }));
    },
  });
}
