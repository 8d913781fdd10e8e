/** What the guest is showing, whether or not there is a display. */
import type { Bitmap } from "./bitmap.ts";
import type { CursorImage } from "./display_channel.ts";
import { boundingBox, clip, type Rect, whole } from "./rect.ts";
import type { Resource } from "./resource.ts";

/** The rectangle of a resource that one monitor shows. */
export interface Scanout {
  readonly resource: Resource;
  readonly bitmap: Bitmap;
  readonly rect: Rect;
}

/** The pointer that the guest shows on a scanout. */
export interface Cursor {
  /** The column that the guest has put it in. */
  readonly x: number;
  /** Its row. */
  readonly y: number;
  /** Whether it is shown. */
  readonly visible: boolean;
  /** It stays the same object until the guest gives the cursor another shape. */
  readonly image: CursorImage | undefined;
}

/** Is told how a screen changes. */
export interface ScreenListener {
  /** A scanout was turned on or off, or has another size. If it is on, damage to all of it follows. */
  resized(id: number): void;
  /** This part of a scanout has new pixels. */
  damaged(id: number, rect: Rect): void;
  /** A scanout's cursor has moved, changed its shape, or been shown or hidden. */
  cursorChanged(id: number): void;
}

export class Screen {
  /** Both lists are indexed by scanout id. */
  readonly scanouts: (Scanout | undefined)[] = [];
  readonly cursors: (Cursor | undefined)[] = [];
  readonly #listener: ScreenListener;
  /** What has changed in each scanout since the last {@link present}. */
  readonly #damage: (Rect | undefined)[] = [];

  constructor(listener: ScreenListener) {
    this.#listener = listener;
  }

  /** Puts a resource on a scanout. The listener gets its pixels at the driver's next flush or at {@link present}. */
  show(id: number, resource: Resource, rect: Rect): void {
    const old = this.scanouts[id];
    this.scanouts[id] = { resource, bitmap: resource.bitmap().retain(), rect };
    old?.bitmap.release();
    this.#damage[id] = whole(rect);
    if (old?.rect.width !== rect.width || old.rect.height !== rect.height) this.#listener.resized(id);
  }

  turnOff(id: number): void {
    if (!this.scanouts[id]) return;
    this.scanouts[id].bitmap.release();
    this.scanouts[id] = this.#damage[id] = undefined;
    this.#listener.resized(id);
  }

  /** Turns off every scanout that shows a resource. */
  stopShowing(resource: Resource): void {
    this.scanouts.forEach((scanout, id) => scanout?.resource === resource && this.turnOff(id));
  }

  flush(resource: Resource, rect: Rect): void {
    resource.checkRect(rect);
    for (let id = 0; id < this.scanouts.length; id++) {
      const scanout = this.scanouts[id];
      const part = scanout?.resource === resource && clip(rect, scanout.rect);
      if (part) this.#damage[id] = boundingBox(this.#damage[id], part);
    }
    this.present();
  }

  /** Brings the changed pixels of each scanout up to date, and tells the listener of them. */
  present(): void {
    for (let id = 0; id < this.#damage.length; id++) {
      const damage = this.#damage[id];
      if (damage === undefined) continue;
      this.#damage[id] = undefined;
      const { resource, rect } = this.scanouts[id]!;
      resource.readBack({ x: rect.x + damage.x, y: rect.y + damage.y, width: damage.width, height: damage.height });
      this.#listener.damaged(id, damage);
    }
  }

  /** Takes over the cursor's image, and frees the one that it replaces. */
  setCursor(id: number, cursor: Cursor): void {
    const old = this.cursors[id]?.image;
    if (old && old !== cursor.image) (old.pixels.buffer as ArrayBuffer).transfer(0);
    this.cursors[id] = cursor;
    this.#listener.cursorChanged(id);
  }

  clear(): void {
    this.scanouts.forEach((_, id) => this.turnOff(id));
    this.cursors.forEach((_, id) => this.setCursor(id, { x: 0, y: 0, visible: false, image: undefined }));
  }
}
