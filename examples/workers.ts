// A disk whose queues are served by two Workers, so that it can use more than one core. The main thread only talks to the
// front end, and each Worker runs this same file.
// Run it with:         deno run --allow-ffi --allow-read --allow-write workers.ts SOCKET FILE
// Attach a guest with: -chardev socket,id=disk,path=SOCKET -device vhost-user-blk-pci,chardev=disk
import { fdatasyncSync, openSync, statSync } from "node:fs";
import { type Chain, serve, serveRings, workerEngine } from "../mod.ts";

const VIRTIO_BLK_F_MQ = 1n << 12n;
const [VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT] = [0, 1];
const [VIRTIO_BLK_S_OK, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_UNSUPP] = [0, 1, 2];
const SECTOR = 512;
const QUEUES = 64;

const [socketPath, path] = Deno.args;
const sectors = Math.floor(statSync(path).size / SECTOR);

/** A Worker may block, since that holds up only its own queues. Returns the status. */
function execute(fd: number, request: Chain, reply: Chain): number {
  const type = request.readUint32();
  request.readOffset += 4;
  const position = Number(request.readBigUint64()) * SECTOR;
  if (type !== VIRTIO_BLK_T_IN && type !== VIRTIO_BLK_T_OUT) return VIRTIO_BLK_S_UNSUPP;
  const length = type === VIRTIO_BLK_T_IN ? reply.writable : request.readable;
  if (position + length > sectors * SECTOR) return VIRTIO_BLK_S_IOERR;
  const moved = type === VIRTIO_BLK_T_IN ? reply.receiveFrom(fd, position) : request.sendTo(fd, position);
  // With no VIRTIO_BLK_F_FLUSH, a write must be durable once it is complete.
  if (type === VIRTIO_BLK_T_OUT) fdatasyncSync(fd);
  return moved === length ? VIRTIO_BLK_S_OK : VIRTIO_BLK_S_IOERR;
}

if ("WorkerGlobalScope" in globalThis) {
  const fd = openSync(path, "r+");
  serveRings(() => (request) => {
    // The status is the last writable byte. It says "failed" from the start, whatever becomes of the request.
    const reply = request.splitWritable(Math.max(0, request.writable - 1));
    request.writeUint8(VIRTIO_BLK_S_IOERR);
    const status = execute(fd, request, reply);
    request.writeOffset -= 1;
    request.writeUint8(status);
  });
} else {
  const workers = [0, 1].map(() => new Worker(import.meta.url, { type: "module" }));
  const engines = workers.map(workerEngine);
  const config = new DataView(new ArrayBuffer(36));
  config.setBigUint64(0, BigInt(sectors), true);
  config.setUint16(34, QUEUES, true);
  const server = serve({
    socketPath,
    onError: (error) => console.error(error.message),
    device: () => ({
      features: VIRTIO_BLK_F_MQ,
      config: new Uint8Array(config.buffer),
      queues: Array.from({ length: QUEUES }, (_, index) => engines[index % engines.length]),
    }),
  });
  for (const signal of ["SIGINT", "SIGTERM"] as const) Deno.addSignalListener(signal, () => server.shutdown());
  await server.finished;
  for (const worker of workers) worker.terminate();
}
