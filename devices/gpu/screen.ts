/** What the guest is showing, whether or not there is a display. */
import type { Bitmap } from "./bitmap.ts";
import type { CursorImage } from "./display_channel.ts";
import { around, type Rect, whole, within } from "./rect.ts";
import type { Resource } from "./resource.ts";

/** A part of a resource on a monitor. */
export interface Scanout {
  readonly resource: Resource;
  readonly bitmap: Bitmap;
  readonly rect: Rect;
}

export interface Cursor {
  readonly x: number;
  readonly y: number;
  readonly visible: boolean;
  readonly image: CursorImage | undefined;
}

export interface ScreenListener {
  /** A scanout was turned on or off, or has another size. If it is on, damage to all of it follows. */
  resized(id: number): void;
  damaged(id: number, rect: Rect): void;
  cursorChanged(id: number): void;
}

export class Screen {
  /** By id. */
  readonly scanouts: (Scanout | undefined)[] = [];
  readonly cursors: (Cursor | undefined)[] = [];
  readonly #listener: ScreenListener;
  /** What has changed in each scanout since it was presented. */
  readonly #damage: (Rect | undefined)[] = [];

  constructor(listener: ScreenListener) {
    this.#listener = listener;
  }

  /** A driver follows this with a flush, so the picture waits for that or for {@link present}. */
  show(id: number, resource: Resource, rect: Rect): void {
    const old = this.scanouts[id];
    this.scanouts[id] = { resource, bitmap: resource.bitmap().hold(), rect };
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

  /** The resource is about to go. */
  forget(resource: Resource): void {
    this.scanouts.forEach((scanout, id) => scanout?.resource === resource && this.turnOff(id));
  }

  flush(resource: Resource, rect: Rect): void {
    resource.checkRect(rect);
    for (let id = 0; id < this.scanouts.length; id++) {
      const scanout = this.scanouts[id];
      const part = scanout?.resource === resource && within(rect, scanout.rect);
      if (part) this.#damage[id] = around(this.#damage[id], part);
    }
    this.present();
  }

  /** Fetches what has changed, and passes it on. */
  present(): void {
    for (let id = 0; id < this.#damage.length; id++) {
      const damage = this.#damage[id];
      if (damage === undefined) continue;
      this.#damage[id] = undefined;
      const { resource, rect } = this.scanouts[id]!;
      resource.refresh({ x: rect.x + damage.x, y: rect.y + damage.y, width: damage.width, height: damage.height });
      this.#listener.damaged(id, damage);
    }
  }

  setCursor(id: number, cursor: Cursor): void {
    this.cursors[id] = cursor;
    this.#listener.cursorChanged(id);
  }

  clear(): void {
    this.scanouts.forEach((_, id) => this.turnOff(id));
    this.cursors.forEach((_, id) => this.setCursor(id, { x: 0, y: 0, visible: false, image: undefined }));
  }
}
