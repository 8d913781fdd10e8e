/** vhost-user-gpu, which takes the flags of QEMU's program of that name and of vhost-device-gpu. */
import { serveGpu } from "../devices/gpu/mod.ts";
import { statPath } from "../ffi/libc/file.ts";
import { loadVirgl } from "../ffi/libraries/virgl.ts";
import { SHARED_OPTIONS } from "./common/options.ts";
import { type BackendOptions, runBackend } from "./frame/mod.ts";
import { CONSOLE_FLAGS, planConsole } from "./gpu/console.ts";
import { logNativeMessages } from "./gpu/native_messages.ts";
import { Screenshots } from "./gpu/screenshots.ts";
import { FLAGS as DEVICE_FLAGS, gpuSettings, withCapsetFlag, withFlagName } from "./gpu/settings.ts";

const FLAGS = { ...DEVICE_FLAGS, ...CONSOLE_FLAGS };

export const gpu: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-gpu",
  summary: "A vhost-user back end for virtio-gpu: 2D, or 3D through virgl.",
  usage: [
    "--socket-path PATH [--virgl [--render-node PATH]] [FLAGS]",
    "--socket-path PATH --gpu-mode virglrenderer [--capset NAME,...] [FLAGS]",
  ],
  flags: FLAGS,
  example: "vhost-user-gpu --socket-path /tmp/gpu.sock --screenshot screen.png",
  capabilities: {
    type: "gpu",
    get features() {
      // If render-node is listed, libvirt fails unless the host has one.
      return [...hasRenderNode() ? ["render-node"] : [], ...virglIsInstalled() ? ["virgl"] : []];
    },
  },
  qemuDevice: (chardev) => `-device vhost-user-gpu-pci,chardev=${chardev}`,
  start(flags, backend) {
    const settings = gpuSettings(flags);
    const startConsole = planConsole(flags);
    const log = backend.log("virgl");
    const virgl = settings.virgl && { ...settings.virgl, onMessage: (text: string) => log.write("info", text) };
    if (virgl) backend.use(logNativeMessages(log));
    // The last screenshot is taken after the server has ended, so this is set up first and disposed of last.
    const screenshots = flags.screenshot === undefined
      ? undefined
      : backend.use(new Screenshots(flags.screenshot, backend.log("screenshot")));
    const server = backend.serve((options) =>
      serveGpu({ ...options, ...settings, virgl, onError: (error) => options.onError?.(withFlagName(error)) })
    );
    screenshots?.attach(server);
    // A monitor that has passed the GPU's socket as `--fd` expects the process to end with it, input devices and all.
    server.finished.then(() => backend.stop());
    return startConsole?.(server.screen, backend);
  },
};

function hasRenderNode(): boolean {
  return Array.from({ length: 64 }, (_, i) => `/dev/dri/renderD${128 + i}`).some((path) => statPath(path));
}

function virglIsInstalled(): boolean {
  try {
    loadVirgl();
    return true;
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return false;
    throw error;
  }
}

if (import.meta.main) await runBackend(gpu, withCapsetFlag(Deno.args));
