/** An X server of the test's own, whose pixels the test can read. Xvfb must be installed. */
import { Child } from "./child.ts";
import { TempDir } from "./temp_dir.ts";

const SCREEN = "1280x1024x24";
/** The fields of an XWD file's header, as indices of 32-bit words. A colour table follows it, and then the pixels. */
const XWD = { header_size: 0, bytes_per_line: 12, ncolors: 19 };
const XWD_COLOR_BYTES = 12;

export interface XServer extends AsyncDisposable {
  /** The value for `DISPLAY`. */
  readonly display: string;
  /** The top left corner of the screen, each pixel as blue, green, red and an unused byte. */
  corner(width: number, height: number): Promise<Uint8Array>;
}

export async function startXServer(): Promise<XServer> {
  await using owned = new AsyncDisposableStack();
  const dir = owned.use(new TempDir());
  // Xvfb picks a free display number and prints it. It keeps its pixels in a file in `-fbdir`.
  const xvfb = new Child(
    [
      "Xvfb",
      "-displayfd",
      "1",
      "-nolisten",
      "tcp",
      "-nocursor",
      "-noreset",
      "-screen",
      "0",
      SCREEN,
      "-fbdir",
      dir.path,
    ],
    { name: "Xvfb" },
  );
  // SIGTERM lets it remove its socket.
  owned.defer(async () => void await xvfb.stop());
  await xvfb.until("a display number", () => xvfb.stdout.endsWith("\n"));
  const resources = owned.move();
  return {
    display: `:${xvfb.stdout.trim()}`,
    async corner(width, height) {
      const xwd = await Deno.readFile(dir.file("Xvfb_screen0"));
      const field = (index: number) => new DataView(xwd.buffer, xwd.byteOffset).getUint32(4 * index);
      const start = field(XWD.header_size) + field(XWD.ncolors) * XWD_COLOR_BYTES;
      const pixels = new Uint8Array(4 * width * height);
      for (let y = 0; y < height; y++) {
        const row = start + y * field(XWD.bytes_per_line);
        pixels.set(xwd.subarray(row, row + 4 * width), 4 * width * y);
      }
      return pixels;
    },
    [Symbol.asyncDispose]: () => resources.disposeAsync(),
  };
}
