/**
 * Sends one viewer the changes to the screen. It sends only when the viewer has asked and its socket has room, and until
 * then changes are merged. So a slow viewer skips pictures, and costs no memory.
 */
import type { CursorImage } from "../../display_channel.ts";
import { boundingBox, clip, type Rect, type Size, whole } from "../../rect.ts";
import type { Cursor } from "../../screen.ts";
import { CURSOR_ENCODINGS, encodeCursor } from "./cursor.ts";
import { Encoder } from "./encoder.ts";
import type { Mirror, MirrorListener } from "./mirror.ts";
import { colorMap, NATIVE_FORMAT } from "./pixel_format.ts";
import * as P from "./protocol.ts";
import { TILE, Tiles } from "./tiles.ts";

/** An update lets the guest's commands run after this much work. */
const SLICE_MS = 1;

export const KNOWN_ENCODINGS = new Set([
  ...[P.ENCODING_RAW, P.ENCODING_ZRLE, P.ENCODING_DESKTOP_SIZE, P.ENCODING_QEMU_EXTENDED_KEY_EVENT],
  ...CURSOR_ENCODINGS,
]);

interface Parts {
  readonly mirror: Mirror;
  cursor(): Cursor | undefined;
  /** Resolves when the bytes may be reused. */
  send(...parts: Uint8Array[]): Promise<void>;
  fail(error: unknown): void;
}

export class Updater implements MirrorListener, Disposable {
  dirty: Tiles;
  /** The size that the viewer was last told. */
  size: Size;
  readonly #parts: Parts;
  #state: "idle" | "updating" | "closed" = "idle";
  /** Something has happened since the last update was planned. */
  #woken = false;
  #sliceEnd = 0;
  readonly #encoder = new Encoder();

  /** What the viewer has asked for. Its encodings are in the order that it prefers. */
  #format = NATIVE_FORMAT;
  #encodings: readonly number[] = [];
  #request: { readonly area: Rect; readonly incremental: boolean } | undefined;

  /** What the viewer has been sent. A cursor that is `undefined` has not been sent, and one that is `null` is hidden. */
  #sent: { cursor?: CursorImage | null; colorMap?: boolean; extendedKeys?: boolean } = {};

  constructor(parts: Parts) {
    const { mirror } = this.#parts = parts;
    mirror.resize();
    this.size = whole(mirror.bitmap);
    this.dirty = new Tiles(this.size);
    mirror.listeners.add(this);
  }

  setFormat(format: P.PixelFormat): void {
    this.#format = format;
    this.#sent.cursor = this.#sent.colorMap = undefined;
  }

  setEncodings(encodings: readonly number[]): void {
    this.#encodings = encodings;
    this.#sent.cursor = undefined;
    this.wake();
  }

  /** Requests that come before their answer are merged. */
  request(area: Rect, incremental: boolean): void {
    if (!incremental) this.dirty.add(area);
    const earlier = this.#request;
    this.#request = {
      area: boundingBox(earlier?.area, area),
      incremental: incremental && earlier?.incremental !== false,
    };
    this.wake();
  }

  wake(): void {
    this.#woken = true;
    if (this.#state !== "idle" || !this.#request) return;
    this.#state = "updating";
    this.#run().catch(this.#parts.fail);
  }

  async #run(): Promise<void> {
    try {
      while (this.#woken && this.#request && await this.#yield()) await this.#update();
    } finally {
      if (this.#state === "closed") this.#encoder[Symbol.dispose]();
      else this.#state = "idle";
    }
  }

  /** Gives the event loop a turn. Returns whether the viewer is still there. */
  async #yield(): Promise<boolean> {
    await new Promise((resolve) => setImmediate(resolve));
    this.#sliceEnd = performance.now() + SLICE_MS;
    return this.#state !== "closed";
  }

  async #mayContinue(): Promise<boolean> {
    return performance.now() < this.#sliceEnd ? this.#state !== "closed" : await this.#yield();
  }

  async #update(): Promise<void> {
    const { mirror, send } = this.#parts;
    this.#woken = false;
    mirror.resize();
    for (let y = 0; y < mirror.bitmap.height; y += TILE) {
      mirror.refresh({ x: 0, y, width: mirror.bitmap.width, height: TILE });
      if (!await this.#mayContinue()) return;
    }

    const { area, incremental } = this.#request!;
    const newSize = this.#takeNewSize();
    const pseudo = [this.#takeExtendedKeys(), this.#takeCursor(), newSize].filter((rect) => rect !== undefined);
    // After a new size, the viewer asks again. One that cannot change its size gets the part that fits.
    const rects = newSize ? [] : this.dirty.take(area).flatMap((rect) => clip(rect, whole(this.size)) ?? []);
    const number_of_rectangles = pseudo.length + rects.length;
    if (number_of_rectangles === 0 && incremental) return;
    this.#request = undefined;

    this.#encoder.configure(this.#format, this.#preferred([P.ENCODING_RAW, P.ENCODING_ZRLE]) ?? P.ENCODING_RAW);
    const header = P.FramebufferUpdate.encode({ message_type: P.FRAMEBUFFER_UPDATE, number_of_rectangles });
    const bitmap = mirror.bitmap.retain();
    try {
      await send(...this.#takeColorMap(), header, ...pseudo);
      for (const rect of rects) {
        if (!await this.#mayContinue()) return;
        await send(this.#encoder.encode(bitmap, rect));
      }
    } finally {
      bitmap.release();
    }
  }

  #preferred(choices: readonly number[]): number | undefined {
    return this.#encodings.find((encoding) => choices.includes(encoding));
  }

  // Each `take` method returns what the viewer lacks of one kind, and counts it as sent.

  #takeNewSize(): Uint8Array | undefined {
    const { width, height } = this.#parts.mirror.bitmap;
    const unchanged = width === this.size.width && height === this.size.height;
    if (unchanged || !this.#encodings.includes(P.ENCODING_DESKTOP_SIZE)) return undefined;
    this.size = { width, height };
    this.dirty = new Tiles(this.size);
    return P.Rectangle.encode({ width, height, encoding_type: P.ENCODING_DESKTOP_SIZE });
  }

  #takeCursor(): Uint8Array | undefined {
    const encoding = this.#preferred(CURSOR_ENCODINGS);
    const cursor = this.#parts.cursor();
    const image = cursor?.visible && cursor.image || null;
    // Until the guest sets a cursor, the viewer keeps its own.
    if (encoding === undefined || image === this.#sent.cursor || !cursor && !this.#sent.cursor) return undefined;
    this.#sent.cursor = image;
    return encodeCursor(image ?? undefined, encoding, this.#format);
  }

  /** This empty rectangle tells a client that it may send QEMU's extended key events. */
  #takeExtendedKeys(): Uint8Array | undefined {
    if (this.#sent.extendedKeys || !this.#encodings.includes(P.ENCODING_QEMU_EXTENDED_KEY_EVENT)) return undefined;
    this.#sent.extendedKeys = true;
    return P.Rectangle.encode({ encoding_type: P.ENCODING_QEMU_EXTENDED_KEY_EVENT });
  }

  #takeColorMap(): Uint8Array[] {
    if (this.#format.true_color_flag || this.#sent.colorMap) return [];
    this.#sent.colorMap = true;
    return [colorMap()];
  }

  [Symbol.dispose](): void {
    this.#parts.mirror.listeners.delete(this);
    // An update that is under way still uses the encoder, and frees it when it ends.
    if (this.#state === "idle") this.#encoder[Symbol.dispose]();
    this.#state = "closed";
  }
}
