/**
 * A copy of one scanout, which its viewers share. Many guests flush the whole screen for each small change, so the copy
 * is there to find the tiles that really differ. It also keeps pixels at hand while an update waits for its socket.
 */
import { areEqual } from "../../../../ffi/libc/move.ts";
import { Bitmap, BYTES_PER_PIXEL, type Frame } from "../../bitmap.ts";
import { DEFAULT_SIZE } from "../../monitors.ts";
import { type Rect, whole } from "../../rect.ts";
import type { ScreenView } from "../../screen_view.ts";
import { Tiles, tilesOf } from "./tiles.ts";

export interface MirrorListener {
  /** The tiles that this viewer has yet to be sent. The mirror adds to the set, and replaces it when the size changes. */
  dirty: Tiles;
  /** The guest has changed the picture or the cursor. */
  wake(): void;
}

export class Mirror implements Disposable {
  readonly listeners = new Set<MirrorListener>();
  /** While the scanout is off, it is black and keeps its last size. */
  bitmap: Bitmap;
  readonly #screen: ScreenView;
  readonly #scanout: number;
  readonly #watch: Disposable;
  /** The tiles that the guest has flushed since they were copied. */
  #stale: Tiles;

  constructor(screen: ScreenView, scanout: number) {
    this.#screen = screen;
    this.#scanout = scanout;
    this.bitmap = new Bitmap(screen.frame(scanout) ?? DEFAULT_SIZE);
    this.#stale = new Tiles(this.bitmap);
    const changed = (id: number, rect?: Rect) => {
      if (id !== scanout) return;
      if (rect) this.#stale.add(rect);
      for (const listener of this.listeners) listener.wake();
    };
    this.#watch = screen.watch({
      resized: (id) => changed(id, whole(this.bitmap)),
      damaged: changed,
      cursorChanged: changed,
    });
  }

  /** Takes on the scanout's size, if that has changed. */
  resize(): void {
    const frame = this.#screen.frame(this.#scanout);
    if (!frame || sameSize(frame, this.bitmap)) return;
    const old = this.bitmap;
    this.bitmap = new Bitmap(frame);
    old.release();
    this.#stale = new Tiles(frame);
    for (const listener of this.listeners) listener.dirty = new Tiles(frame);
  }

  /** Brings the tiles in `area` up to date, and tells each listener of those that differed. */
  refresh(area: Rect): void {
    const frame = this.#screen.frame(this.#scanout);
    // The guest has changed the size again. The viewers have been woken for that.
    if (frame && !sameSize(frame, this.bitmap)) return;
    // With a stride of 0, one black row stands for all of them.
    const source = frame ?? { pixels: new Uint8Array(this.bitmap.stride), stride: 0 };
    for (const run of this.#stale.take(area)) {
      for (const tile of copyRun(source, this.bitmap, run)) for (const { dirty } of this.listeners) dirty.add(tile);
    }
  }

  [Symbol.dispose](): void {
    this.#watch[Symbol.dispose]();
    this.bitmap.release();
  }
}

function sameSize(frame: Frame, bitmap: Bitmap): boolean {
  return frame.width === bitmap.width && frame.height === bitmap.height;
}

/** Copies a run of tiles, and returns those that differed. Whole rows are compared and copied, which is the fastest way. */
function copyRun(source: Pick<Frame, "pixels" | "stride">, bitmap: Bitmap, run: Rect): Rect[] {
  const changed: Rect[] = [];
  let unchanged = tilesOf(run);
  for (let y = run.y; y < run.y + run.height; y++) {
    const [start, end] = [run.x * BYTES_PER_PIXEL, (run.x + run.width) * BYTES_PER_PIXEL];
    const from = source.pixels.subarray(y * source.stride + start, y * source.stride + end);
    const to = bitmap.bytes.subarray(y * bitmap.stride + start, y * bitmap.stride + end);
    if (areEqual(from, to, 0, to.length)) continue;
    unchanged = unchanged.filter((tile) => {
      const isSame = areEqual(from, to, (tile.x - run.x) * BYTES_PER_PIXEL, tile.width * BYTES_PER_PIXEL);
      if (!isSame) changed.push(tile);
      return isSame;
    });
    to.set(from);
  }
  return changed;
}
