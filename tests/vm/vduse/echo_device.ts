/**
 * A device that copies each request into its answer. With --hold, it holds a request that starts with "hold" until one
 * comes that starts with "release". The answer to "read N" comes from position N of /dev/vda, through another thread. It
 * claims to be a disk, since the kernel takes no unknown type.
 */
import { runBackend } from "../../../cli/frame/mod.ts";
import { O_RDWR, open } from "../../../ffi/libc/file.ts";

let released = Promise.withResolvers<void>();

await runBackend({
  name: "echo_device.ts",
  flags: { hold: { help: "Hold requests that ask for it" } },
  vduse: true,
  device: ({ hold }) => ({
    deviceId: 2,
    queues: Array(2).fill(async (request) => {
      const bytes = request.read(request.readable);
      const text = new TextDecoder().decode(bytes);
      console.log(`took ${text}`);
      if (text.startsWith("read")) {
        using disk = open("/dev/vda", O_RDWR);
        return void await request.receiveFromFile(disk.raw, Number(text.split(" ")[1]));
      }
      if (hold && text.startsWith("hold")) await released.promise;
      if (text.startsWith("release")) {
        released.resolve();
        released = Promise.withResolvers();
      }
      request.write(bytes);
    }),
    onReset: () => console.log("was reset"),
  }),
});
