// A disk in a file (virtio 1.4, 5.2 Block Device). Restarts, live migration and the IOMMU need no code here.
// Attach a guest with: -chardev socket,id=disk,path=SOCKET -device vhost-user-blk-pci,chardev=disk
import { open } from "node:fs/promises";
import { type Chain, serve, VHOST_USER_PROTOCOL_F_PAGEFAULT, VIRTIO_F_ACCESS_PLATFORM } from "../mod.ts";

const VIRTIO_BLK_F_SEG_MAX = 1n << 2n;
const VIRTIO_BLK_F_FLUSH = 1n << 9n;
const VIRTIO_BLK_F_MQ = 1n << 12n;
const [VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID] = [0, 1, 4, 8];
const [VIRTIO_BLK_S_OK, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_UNSUPP] = [0, 1, 2];
const SECTOR = 512;
/** QEMU asks for a queue for each CPU of the guest, unless told `num-queues`. vhost-user has room for 256. */
const QUEUES = 256;
/** A ring of QEMU's default size holds this much data beside the header and the status. */
const SEGMENTS = 126;
/** The guest chooses how long a request is, so it is served in pieces. */
const PIECE = 256 * 1024;

const [socketPath, path, ...flags] = Deno.args;
if (!path || flags.some((flag) => !["--client", "--iommu", "--postcopy"].includes(flag))) {
  console.error(
    "Usage: deno run --allow-ffi --allow-read --allow-write block.ts SOCKET FILE [--client] [--iommu] [--postcopy]",
  );
  Deno.exit(2);
}
const file = await open(path, "r+").catch((error) => {
  console.error(error.message);
  Deno.exit(1);
});
const capacity = Math.floor((await file.stat()).size / SECTOR) * SECTOR;

const config = new DataView(new ArrayBuffer(36));
config.setBigUint64(0, BigInt(capacity / SECTOR), true);
config.setUint32(12, SEGMENTS, true);
config.setUint16(34, QUEUES, true);

/** `request` has the header and the data to write, and `reply` the room for data to read. Returns the status. */
async function execute(request: Chain, reply: Chain, writeThrough: boolean): Promise<number> {
  const type = request.readUint32();
  request.readOffset += 4;
  let position = Number(request.readBigUint64()) * SECTOR;
  const length = type === VIRTIO_BLK_T_OUT ? request.readable : reply.writable;
  if (type <= VIRTIO_BLK_T_OUT && (length % SECTOR !== 0 || position + length > capacity)) return VIRTIO_BLK_S_IOERR;

  switch (type) {
    case VIRTIO_BLK_T_IN:
      while (reply.writable > 0) {
        const piece = new Uint8Array(Math.min(reply.writable, PIECE));
        const { bytesRead } = await file.read(piece, 0, piece.length, position);
        if (bytesRead === 0) throw new Error(`${path} has shrunk`);
        reply.write(piece, 0, bytesRead);
        position += bytesRead;
      }
      return VIRTIO_BLK_S_OK;
    case VIRTIO_BLK_T_OUT:
      while (request.readable > 0) {
        const piece = request.read(Math.min(request.readable, PIECE));
        const { bytesWritten } = await file.write(piece, 0, piece.length, position);
        request.readOffset -= piece.length - bytesWritten;
        position += bytesWritten;
      }
      if (writeThrough) await file.datasync();
      return VIRTIO_BLK_S_OK;
    case VIRTIO_BLK_T_FLUSH:
      await file.datasync();
      return VIRTIO_BLK_S_OK;
    case VIRTIO_BLK_T_GET_ID:
      reply.write(new TextEncoder().encode("vhostkit".padEnd(20, "\0")));
      return VIRTIO_BLK_S_OK;
    default:
      return VIRTIO_BLK_S_UNSUPP;
  }
}

const report = (error: Error) => console.error(error.message);

const server = serve({
  socketPath,
  client: flags.includes("--client"),
  enableFeatures: flags.includes("--iommu") ? VIRTIO_F_ACCESS_PLATFORM : 0n,
  enableProtocolFeatures: flags.includes("--postcopy") ? VHOST_USER_PROTOCOL_F_PAGEFAULT : 0n,
  onError: report,
  device: (connection) => ({
    features: VIRTIO_BLK_F_SEG_MAX | VIRTIO_BLK_F_FLUSH | VIRTIO_BLK_F_MQ,
    config: new Uint8Array(config.buffer),
    queues: Array(QUEUES).fill(async (request: Chain) => {
      // The status is the last writable byte. It says "failed" from the start, whatever becomes of the request.
      const reply = request.splitWritable(Math.max(0, request.writable - 1));
      request.writeUint8(VIRTIO_BLK_S_IOERR);
      const status = await execute(request, reply, !(connection.features & VIRTIO_BLK_F_FLUSH));
      request.writeOffset -= 1;
      request.writeUint8(status);
    }),
  }),
});
for (const signal of ["SIGINT", "SIGTERM"] as const) Deno.addSignalListener(signal, () => server.shutdown());
