/** vhost-user-gpu, which takes the flags of QEMU's program of that name and of vhost-device-gpu. */
import { type GpuServer, serveGpu } from "../devices/gpu/mod.ts";
import { DEFAULT_MEMORY_MIB } from "../devices/gpu/server.ts";
import { statPath } from "../ffi/libc/file.ts";
import { loadVirgl } from "../ffi/libraries/virgl.ts";
import { backendProgram, requireAddress } from "./frame/backend.ts";
import type { Log } from "./frame/log.ts";
import { type Program, runProgram } from "./frame/program.ts";
import { logNativeMessages } from "./gpu/native_messages.ts";
import { Screenshots } from "./gpu/screenshots.ts";
import { gpuSettings, withCapsetFlag } from "./gpu/settings.ts";

export const gpu: Program = backendProgram({
  name: "vhost-user-gpu",
  summary: "A vhost-user back end for virtio-gpu: 2D, or 3D through virgl.",
  usage: [
    "--socket-path PATH [--virgl [--render-node PATH]] [FLAGS]",
    "--socket-path PATH --gpu-mode virglrenderer [--capset NAME,...] [FLAGS]",
  ],
  flags: {
    "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket to create" },
    "fd": { short: "f", value: "N", help: "An inherited vhost-user socket, connected or listening" },
    "virgl": { short: "v", help: "Offer 3D. This hands the guest's commands to libvirglrenderer" },
    "render-node": {
      short: "r",
      value: "PATH",
      help: "The graphics card for 3D (default: Mesa's choice, or software)",
    },
    "screenshot": { value: "FILE", help: "Write the screen as PNG on SIGUSR2 and at exit" },
    "max-memory": {
      value: "MIB",
      help: `The limit on resources (default: ${DEFAULT_MEMORY_MIB.plain}, or ${DEFAULT_MEMORY_MIB.virgl} with 3D)`,
    },
    "scanouts": { value: "N", help: "How many monitors (default: as many as the display has, or 1)" },
    "resolution": { value: "WxH", help: "Their size if there is no display (default: 1280x800)" },
    "headless": { help: "Send nothing to the front end's display" },
    "gpu-mode": { short: "g", value: "MODE", help: "virglrenderer, which is the same as --virgl" },
    "gpu-device": { value: "PATH", help: "The same as --render-node" },
    "capset": { value: "NAME,...", repeatable: true, help: "virgl, virgl2 (default: both). With --gpu-mode also -c" },
    "use-gles": { value: "BOOL", help: "Render with OpenGL ES (default: true with --gpu-mode, else false)" },
    "use-surfaceless": { value: "BOOL", help: "Render with no window system (default: true with no render node)" },
    "use-egl": { value: "BOOL", help: "Only true is supported" },
    "use-glx": { value: "BOOL", help: "Only false is supported" },
    "iommu": { help: "Not supported" },
    "postcopy": { help: "Not supported" },
    "print-capabilities": { short: "c", help: "Print the capabilities as JSON" },
  },
  example: "  vhost-user-gpu --socket-path /tmp/gpu.sock --screenshot screen.png",
  capabilities: {
    type: "gpu",
    get features() {
      // If render-node is listed, libvirt insists on finding one.
      return [...hasRenderNode() ? ["render-node"] : [], ...virglIsInstalled() ? ["virgl"] : []];
    },
  },
  rewrite: withCapsetFlag,
  plan(args) {
    const settings = gpuSettings(args);
    const address = requireAddress(args);
    let server: GpuServer | undefined;
    let log: Log;
    const virgl = settings.virgl && { ...settings.virgl, onMessage: (text: string) => log.write("info", text) };
    return {
      services: [{
        address,
        qemuDevice: (chardev) => `-device vhost-user-gpu-pci,chardev=${chardev}`,
        serve: (options) => server = serveGpu({ ...options, ...settings, virgl }),
      }],
      start(running, logFor) {
        log = logFor("virgl");
        if (virgl) running.use(logNativeMessages(log));
        const path = args.get("screenshot");
        if (path !== undefined) running.use(new Screenshots(path, () => server, logFor("screenshot")));
      },
    };
  },
});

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

if (import.meta.main) await runProgram(gpu, Deno.args);
