// A disk in a file (virtio 1.4, 5.2 Block Device). Restarts, live migration and the IOMMU need no code here.
// This is for learning from. For real use there is vhost-user-blk: see docs/block.md.
// Run it with: deno run --allow-ffi --allow-read --allow-write block.ts SOCKET FILE
// With --vduse NAME in place of SOCKET, it is a disk of this host. See docs/vduse.md.
import { type FileHandle, open } from "node:fs/promises";
import { runBackend } from "../cli/frame/mod.ts";
import { bytes, type Chain, type Connection, type Device, le16, le32, le64, serve, struct, u8 } from "../mod.ts";

const VIRTIO_ID_BLOCK = 2;
const VIRTIO_BLK_F_SEG_MAX = 1n << 2n;
const VIRTIO_BLK_F_FLUSH = 1n << 9n;
const VIRTIO_BLK_F_MQ = 1n << 12n;
const [VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID] = [0, 1, 4, 8];
const [VIRTIO_BLK_S_OK, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_UNSUPP] = [0, 1, 2];
const VIRTIO_BLK_ID_BYTES = 20;
const SECTOR = 512;
/** QEMU asks for a queue for each CPU of the guest, unless told `num-queues`. vhost-user has room for 256. */
const QUEUES = 256;
/** A ring of QEMU's default size holds this many segments of data beside the header and the status. */
const SEGMENTS = 126;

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

/** The header of a request. Its data follows, and then one byte for the status. */
const VirtioBlkReq = struct({ type: le32, reserved: le32, sector: le64 });

function createDisk(file: FileHandle, capacity: number, connection: Connection): Device {
  /** `request` has the header and the data to write, and `reply` the room for data to read. Returns the status. */
  async function execute(request: Chain, reply: Chain): Promise<number> {
    const { type, sector } = request.readStruct(VirtioBlkReq);
    const position = Number(sector) * SECTOR;
    const fits = (length: number) => length % SECTOR === 0 && position + length <= capacity * SECTOR;
    switch (type) {
      case VIRTIO_BLK_T_IN:
        if (!fits(reply.writable)) return VIRTIO_BLK_S_IOERR;
        await reply.receiveFromFile(file, position);
        if (reply.writable > 0) throw new Error("The disk's file has shrunk");
        return VIRTIO_BLK_S_OK;
      case VIRTIO_BLK_T_OUT:
        if (!fits(request.readable)) return VIRTIO_BLK_S_IOERR;
        await request.sendToFile(file, position);
        // A driver that cannot ask for a flush relies on each write being durable.
        if (!(connection.features & VIRTIO_BLK_F_FLUSH)) await file.datasync();
        return VIRTIO_BLK_S_OK;
      case VIRTIO_BLK_T_FLUSH:
        await file.datasync();
        return VIRTIO_BLK_S_OK;
      case VIRTIO_BLK_T_GET_ID:
        reply.writeStruct(bytes(VIRTIO_BLK_ID_BYTES), new TextEncoder().encode("vhostkit"));
        return VIRTIO_BLK_S_OK;
      default:
        return VIRTIO_BLK_S_UNSUPP;
    }
  }

  async function handleRequest(request: Chain): Promise<void> {
    // The status is the last writable byte. It is set to an error first, in case the request throws.
    const reply = request.splitWritable(Math.max(0, request.writable - 1));
    request.writeUint8(VIRTIO_BLK_S_IOERR);
    const status = await execute(request, reply);
    request.writeOffset -= 1;
    request.writeUint8(status);
  }

  return {
    deviceId: VIRTIO_ID_BLOCK,
    features: VIRTIO_BLK_F_SEG_MAX | VIRTIO_BLK_F_FLUSH | VIRTIO_BLK_F_MQ,
    config: VirtioBlkConfig.encode({ capacity, seg_max: SEGMENTS, num_queues: QUEUES }),
    queues: Array(QUEUES).fill(handleRequest),
  };
}

await runBackend({
  name: "block.ts",
  flags: { file: { value: "FILE", required: true, help: "The disk's image" } },
  positionals: ["socket-path", "file"],
  capabilities: { type: "block" },
  vduse: true,
  qemuDevice: (chardev) => `-device vhost-user-blk-pci,chardev=${chardev}`,
  async start(flags, backend) {
    const file = backend.use(await open(flags.file, "r+"));
    const capacity = Math.floor((await file.stat()).size / SECTOR);
    backend.serve((options) => serve({ ...options, device: (connection) => createDisk(file, capacity, connection) }));
  },
});
