/**
 * A copy of one scanout, which its viewers share. Many guests flush the whole screen for each small change, so the copy
 * is there to find the tiles that really differ. It also keeps pixels at hand while an update waits for its socket.
 */
import { Bitmap, BYTES_PER_PIXEL, type Frame, wordsOf } from "../../bitmap.ts";
import { DEFAULT_SIZE } from "../../monitors.ts";
import { type Rect, whole } from "../../rect.ts";
import type { ScreenView } from "../../screen_view.ts";
import { Tiles } from "./tiles.ts";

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
    const source = frame ? wordsOf(frame) : new Int32Array(this.bitmap.width);
    for (const tile of this.#stale.take(area, 1)) {
      if (!copyIfChanged(source, (frame?.stride ?? 0) / BYTES_PER_PIXEL, this.bitmap, tile)) continue;
      for (const { dirty } of this.listeners) dirty.add(tile);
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

/** Copies a rectangle of `source`, whose rows are `stride` pixels apart. Returns whether any pixel differed. */
function copyIfChanged(source: Int32Array, stride: number, bitmap: Bitmap, { x, y, width, height }: Rect): boolean {
  const target = bitmap.words;
  let difference = 0;
  for (let row = y; row < y + height; row++) {
    for (let from = row * stride + x, to = row * bitmap.width + x, end = to + width; to < end; from++, to++) {
      difference |= target[to] ^ source[from];
      target[to] = source[from];
    }
  }
  return difference !== 0;
}
