/** vhost-user-gpu's flags, which are those of QEMU's program and of vhost-device-gpu, and the options that they give. */
import { MAX_MODE_SIZE } from "../../devices/gpu/edid.ts";
import type { GpuOptions, Size, VirglOptions } from "../../devices/gpu/mod.ts";
import { VIRTIO_GPU_MAX_SCANOUTS } from "../../devices/gpu/protocol.ts";
import { DEFAULT_MEMORY_MIB } from "../../devices/gpu/server.ts";
import { parseChoice, parseInteger } from "../frame/args.ts";
import { type BackendFlags, type Flags, UsageError } from "../frame/mod.ts";

export const FLAGS = {
  "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket to create" },
  "fd": { short: "f", value: "N", help: "An inherited vhost-user socket, connected or listening" },
  "virgl": { short: "v", help: "Offer 3D. This hands the guest's commands to libvirglrenderer" },
  "render-node": {
    short: "r",
    excludes: ["gpu-device"],
    value: "PATH",
    help: "The graphics card for 3D (default: Mesa's choice, or software)",
  },
  "screenshot": { value: "FILE", help: "Write the screen as PNG on SIGUSR2 and at exit" },
  "max-memory": {
    value: "MIB",
    range: [1, 2 ** 20],
    help: `The limit on resources (default: ${DEFAULT_MEMORY_MIB.plain}, or ${DEFAULT_MEMORY_MIB.virgl} with 3D)`,
  },
  "scanouts": {
    value: "N",
    range: [1, VIRTIO_GPU_MAX_SCANOUTS],
    help: "How many monitors (default: as many as the display has, or 1)",
  },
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
} as const satisfies Flags;

type GpuFlags = BackendFlags<typeof FLAGS>;

const VIRGL_FLAGS = ["gpu-device", "capset", "use-gles", "use-surfaceless", "use-egl", "use-glx"] as const;

/**
 * `-c` means `--print-capabilities` to QEMU's program, and `--capset` to vhost-device-gpu. Only vhost-device-gpu has
 * `--gpu-mode`, so on a command line with that flag, `-c` is rewritten to `--capset`.
 */
export function withCapsetFlag(argv: readonly string[]): readonly string[] {
  if (!argv.some((word) => /^(-g|--gpu-mode(=|$))/.test(word))) return argv;
  return argv.map((word) => word === "-c" ? "--capset" : word.replace(/^-c=?/, "--capset="));
}

export function gpuSettings(flags: GpuFlags): Omit<GpuOptions, "virgl"> & { virgl: VirglOptions | undefined } {
  for (const name of ["iommu", "postcopy"] as const) {
    if (flags[name]) throw new UsageError(`--${name} is not supported for a GPU`);
  }
  const mebibytes = flags["max-memory"];
  return {
    virgl: virglSettings(flags),
    scanouts: flags.scanouts,
    size: flags.resolution === undefined ? undefined : parseSize(flags.resolution),
    maxMemoryBytes: mebibytes && mebibytes * 2 ** 20,
    headless: flags.headless,
  };
}

function parseSize(text: string): Size {
  const sides = text.split(/x/i);
  if (sides.length !== 2) throw new UsageError(`--resolution must be like 1920x1080, not ${JSON.stringify(text)}`);
  const [width, height] = sides.map((side) => parseInteger("Each side of --resolution", side, 1, MAX_MODE_SIZE));
  return { width, height };
}

function virglSettings(flags: GpuFlags): VirglOptions | undefined {
  const mode = flags["gpu-mode"]?.replace(/^virgl-renderer$/, "virglrenderer");
  if (
    mode !== undefined && parseChoice("--gpu-mode", mode, ["virglrenderer", "gfxstream", "null"]) !== "virglrenderer"
  ) {
    throw new UsageError(`--gpu-mode ${mode} is not supported. Use virglrenderer, or leave the flag out for 2D`);
  }
  if (mode === undefined && !flags.virgl) {
    // --render-node is accepted and ignored, because libvirt passes it for 2D too.
    const stray = VIRGL_FLAGS.find((name) => flags[name]?.length);
    if (stray) throw new UsageError(`--${stray} needs --virgl`);
    return undefined;
  }
  const choice = (name: `use-${"gles" | "surfaceless" | "egl" | "glx"}`) =>
    flags[name] === undefined ? undefined : parseChoice(`--${name}`, flags[name], ["true", "false"]) === "true";
  if (choice("use-egl") === false) throw new UsageError("--use-egl false is not supported: virgl always runs on EGL");
  if (choice("use-glx")) throw new UsageError("--use-glx true is not supported: virgl always runs on EGL");
  return {
    renderNode: flags["render-node"] ?? flags["gpu-device"],
    gles: choice("use-gles") ?? mode !== undefined,
    surfaceless: choice("use-surfaceless"),
    capsets: flags.capset.length > 0 ? flags.capset.flatMap((list) => list.split(",")).map(parseCapset) : undefined,
  };
}

function parseCapset(name: string): "virgl" | "virgl2" {
  if (name.startsWith("gfxstream-")) throw new UsageError(`--capset ${name} is not supported. Use virgl or virgl2`);
  return parseChoice("--capset", name.trim(), ["virgl", "virgl2"]);
}
