/** vhost-user-gpu's flags, which are those of QEMU's program and of vhost-device-gpu, and the options that they give. */
import { MAX_MODE_SIZE } from "../../devices/gpu/edid.ts";
import { MIN_MEMORY_MIB } from "../../devices/gpu/memory_limit.ts";
import type { GpuOptions, Size, VirglOptions } from "../../devices/gpu/mod.ts";
import { VIRTIO_GPU_MAX_SCANOUTS } from "../../devices/gpu/protocol.ts";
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
    help: `The limit on resources (default: by the monitors, at least ${MIN_MEMORY_MIB.plain})`,
  },
  "scanouts": {
    value: "N",
    range: [1, VIRTIO_GPU_MAX_SCANOUTS],
    help: "How many monitors (default: as many as the display has, or 1)",
  },
  "resolution": { value: "WxH", help: "Their size if there is no display (default: 1280x800)" },
  "headless": { help: "Send nothing to the front end's display" },
  "gpu-mode": { short: "g", value: "MODE", help: "virglrenderer, which is the same as --virgl, or null for 2D" },
  "gpu-device": { value: "PATH", help: "The same as --render-node" },
  "capset": { value: "NAME,...", repeatable: true, help: "virgl, virgl2 (default: both). With --gpu-mode also -c" },
  "use-gles": { value: "BOOL", help: "Render with OpenGL ES (default: true with --gpu-mode, else false)" },
  "use-surfaceless": { value: "BOOL", help: "Render with no window system (default: true with no render node)" },
  "use-egl": { value: "BOOL", help: "Ignored: 3D always runs on EGL" },
  "use-glx": { value: "BOOL", help: "Only false is supported" },
  "iommu": { help: "Not supported" },
  "postcopy": { help: "Not supported" },
  "print-capabilities": { short: "c", help: "Print the capabilities as JSON" },
} as const satisfies Flags;

type GpuFlags = BackendFlags<typeof FLAGS>;

const GL_FLAGS = ["use-gles", "use-surfaceless", "use-egl", "use-glx"] as const;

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

/** Rewrites an error that names the library's option, so that it names the flag. At debug level the log shows the stack. */
export function withFlagName(error: Error): Error {
  if (!error.message.includes("maxMemoryBytes")) return error;
  const rename = (text: string) => text.replace("maxMemoryBytes", "--max-memory");
  return Object.assign(error, { stack: rename(error.stack ?? ""), message: rename(error.message) });
}

function parseSize(text: string): Size {
  const sides = text.split(/x/i);
  if (sides.length !== 2) throw new UsageError(`--resolution must be like 1920x1080, not ${JSON.stringify(text)}`);
  const [width, height] = sides.map((side) => parseInteger("Each side of --resolution", side, 1, MAX_MODE_SIZE));
  return { width, height };
}

function virglSettings(flags: GpuFlags): VirglOptions | undefined {
  const mode = parseMode(flags["gpu-mode"]);
  if (mode === "null" && flags.virgl) throw new UsageError("--virgl cannot be used with --gpu-mode null");
  const [gles, surfaceless, _egl, glx] = GL_FLAGS.map((name) => parseBoolean(`--${name}`, flags[name]));
  if (mode !== "virglrenderer" && !flags.virgl) {
    // libvirt passes --render-node for 2D too, and vhost-device-gpu takes GL_FLAGS in every mode. So those are ignored.
    const stray = (["gpu-device", "capset", ...mode ? [] : GL_FLAGS] as const).find((name) => flags[name]?.length);
    if (stray) throw new UsageError(`--${stray} needs ${mode ? "--gpu-mode virglrenderer" : "--virgl"}`);
    return undefined;
  }
  // `--use-egl false` alone asks for nothing in EGL's place, and a guest cannot tell what the host uses.
  if (glx) throw new UsageError("--use-glx true is not supported: virgl always runs on EGL");
  return {
    renderNode: flags["render-node"] ?? flags["gpu-device"],
    gles: gles ?? mode !== undefined,
    surfaceless,
    capsets: flags.capset.length > 0 ? flags.capset.flatMap((list) => list.split(",")).map(parseCapset) : undefined,
  };
}

function parseMode(text: string | undefined): "virglrenderer" | "null" | undefined {
  if (text === undefined) return undefined;
  if (text === "gfxstream") {
    throw new UsageError("--gpu-mode gfxstream is not supported. Use virglrenderer, or null for 2D");
  }
  const name = text.replace(/^virgl-renderer$/, "virglrenderer");
  return parseChoice("--gpu-mode", name, ["virglrenderer", "null"] as const);
}

function parseBoolean(what: string, text: string | undefined): boolean | undefined {
  return text === undefined ? undefined : parseChoice(what, text, ["true", "false"]) === "true";
}

function parseCapset(name: string): "virgl" | "virgl2" {
  if (name.startsWith("gfxstream-")) throw new UsageError(`--capset ${name} is not supported. Use virgl or virgl2`);
  return parseChoice("--capset", name.trim(), ["virgl", "virgl2"]);
}
