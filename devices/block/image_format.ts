/** Tells an image that is not raw by its first sector. Serving one as it is would let the guest overwrite its tables. */

/** QEMU's name for each format, and the bytes at an offset that show it. */
const SIGNATURES: readonly [format: string, offset: number, magic: string][] = [
  ["qcow", 0, "QFI\xfb\0\0\0\x01"],
  ["qcow2", 0, "QFI\xfb"],
  ["qed", 0, "QED\0"],
  ["vmdk", 0, "KDMV"],
  ["vmdk", 0, "# Disk DescriptorFile"],
  ["vhdx", 0, "vhdxfile"],
  ["vpc", 0, "conectix"],
  ["vdi", 64, "\x7f\x10\xda\xbe"],
];

/** Throws unless `start`, the first bytes of the image at `path`, could be those of a raw image. */
export function checkIsRaw(path: string, start: Uint8Array): void {
  const found = SIGNATURES.find(([, at, magic]) => [...magic].every((c, i) => start[at + i] === c.charCodeAt(0)));
  if (!found) return;
  const [format] = found;
  const target = `${path.replace(/\.(?!raw$)\w+$/, "")}.raw`;
  throw new Deno.errors.InvalidData(
    `Cannot use ${path}: it is a ${format} image, and only raw ones are served.`
      + " If it is a raw disk whose guest wrote that header, give --format raw, or `format` in a script."
      + ` If not, convert it with: qemu-img convert -f ${format} -O raw ${quote(path)} ${quote(target)}`,
  );
}

function quote(path: string): string {
  const word = path.startsWith("-") ? `./${path}` : path;
  return /^[\w./+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
