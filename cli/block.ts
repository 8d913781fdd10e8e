/** vhost-user-blk, which takes the flags of QEMU's program of that name. */
import { DiskImage, serveBlock } from "../devices/block/mod.ts";
import { FLAGS, readBlockSize, readSerial } from "./block/settings.ts";
import { SHARED_OPTIONS } from "./common/options.ts";
import { type BackendFlags, type BackendOptions, runBackend } from "./frame/mod.ts";

export const block: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-blk",
  summary: "A vhost-user back end for virtio-blk: a disk in a raw file or a block device.",
  usage: ["--socket-path PATH --blk-file FILE [FLAGS]", "--vduse NAME --blk-file FILE [FLAGS]"],
  flags: FLAGS,
  example: "vhost-user-blk --socket-path /tmp/disk.sock --blk-file disk.img",
  capabilities: { type: "block", features: ["read-only", "blk-file"] },
  vduse: true,
  qemuDevice: (chardev) => `-device vhost-user-blk-pci,chardev=${chardev}`,
  async start(flags, backend) {
    const settings = {
      serial: readSerial(flags.serial),
      blockSize: readBlockSize(flags["block-size"]),
      queueCount: flags["num-queues"],
      writeCache: !flags["no-write-cache"],
      discard: !flags["no-discard"],
    };
    const storage = backend.use(await openImage(flags));
    const server = backend.serve((options) => serveBlock({ ...options, ...settings, storage }));

    const log = backend.log(flags["blk-file"]);
    if (storage.fallbackReason) log.write("warn", `${storage.fallbackReason.message}. Threads do the I/O instead`);
    const warnOfRest = () => {
      const rest = storage.size - server.size;
      if (rest > 0) log.write("warn", `The last ${rest} bytes are less than a block, and the guest does not see them`);
    };
    warnOfRest();
    Deno.addSignalListener("SIGHUP", async () => {
      try {
        await server.updateSize();
        log.write("info", `The disk has ${server.size} bytes`);
        warnOfRest();
      } catch (error) {
        log.write("error", (error as Error).message);
      }
    });
  },
};

async function openImage(flags: BackendFlags<typeof FLAGS>): Promise<DiskImage> {
  const { "blk-file": path, "read-only": readOnly, direct, aio: engine, format, incoming } = flags;
  try {
    return await DiskImage.open(path, { readOnly, direct, engine, format, incoming, lock: !flags["no-lock"] });
  } catch (error) {
    if (error instanceof Deno.errors.Busy) error.message += ". If a guest is to migrate from there, add --incoming";
    throw error;
  }
}

if (import.meta.main) await runBackend(block);
