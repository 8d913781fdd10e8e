/** The flags of two programs as the options of one GPU. */
import { MAX_MODE_SIZE } from "../../devices/gpu/edid.ts";
import type { GpuOptions, Size, VirglOptions } from "../../devices/gpu/mod.ts";
import { VIRTIO_GPU_MAX_SCANOUTS } from "../../devices/gpu/protocol.ts";
import { type Args, parseChoice, parseInteger, UsageError } from "../frame/args.ts";

const VIRGL_FLAGS = ["gpu-device", "capset", "use-gles", "use-surfaceless", "use-egl", "use-glx"];

/** `-c` asks QEMU's program for its capabilities, and gives vhost-device-gpu its capsets. Only that has a mode. */
export function withCapsetFlag(argv: readonly string[]): readonly string[] {
  if (!argv.some((word) => /^(-g|--gpu-mode(=|$))/.test(word))) return argv;
  return argv.map((word) => word === "-c" ? "--capset" : word.replace(/^-c=?/, "--capset="));
}

export function gpuSettings(args: Args): Omit<GpuOptions, "virgl"> & { virgl: VirglOptions | undefined } {
  for (const name of ["iommu", "postcopy"]) {
    if (args.has(name)) throw new UsageError(`--${name} is not supported for a GPU`);
  }
  const mebibytes = args.integer("max-memory", 1, 2 ** 20);
  return {
    virgl: virglSettings(args),
    scanouts: args.integer("scanouts", 1, VIRTIO_GPU_MAX_SCANOUTS),
    size: args.has("resolution") ? parseSize(args.get("resolution")!) : undefined,
    maxMemoryBytes: mebibytes && mebibytes * 2 ** 20,
    headless: args.has("headless"),
  };
}

function parseSize(text: string): Size {
  const sides = text.split(/x/i);
  if (sides.length !== 2) throw new UsageError(`--resolution must be like 1920x1080, not ${JSON.stringify(text)}`);
  const [width, height] = sides.map((side) => parseInteger("Each side of --resolution", side, 1, MAX_MODE_SIZE));
  return { width, height };
}

function virglSettings(args: Args): VirglOptions | undefined {
  args.exclude("render-node", ["gpu-device"]);
  const mode = args.get("gpu-mode")?.replace(/^virgl-renderer$/, "virglrenderer");
  if (
    mode !== undefined && parseChoice("--gpu-mode", mode, ["virglrenderer", "gfxstream", "null"]) !== "virglrenderer"
  ) {
    throw new UsageError(`--gpu-mode ${mode} is not supported. Use virglrenderer, or leave the flag out for 2D`);
  }
  if (mode === undefined && !args.has("virgl")) {
    // --render-node is let through, because libvirt passes it for 2D too.
    const stray = VIRGL_FLAGS.find((name) => args.has(name));
    if (stray) throw new UsageError(`--${stray} needs --virgl`);
    return undefined;
  }
  const choice = (name: string) =>
    args.has(name) ? parseChoice(`--${name}`, args.get(name)!, ["true", "false"]) === "true" : undefined;
  if (choice("use-egl") === false) throw new UsageError("--use-egl false is not supported: virgl always runs on EGL");
  if (choice("use-glx")) throw new UsageError("--use-glx true is not supported: virgl always runs on EGL");
  return {
    renderNode: args.get("render-node") ?? args.get("gpu-device"),
    gles: choice("use-gles") ?? mode !== undefined,
    surfaceless: choice("use-surfaceless"),
    capsets: args.has("capset") ? args.all("capset").flatMap((list) => list.split(",")).map(parseCapset) : undefined,
  };
}

function parseCapset(name: string): "virgl" | "virgl2" {
  if (name.startsWith("gfxstream-")) throw new UsageError(`--capset ${name} is not supported. Use virgl or virgl2`);
  return parseChoice("--capset", name.trim(), ["virgl", "virgl2"]);
}
