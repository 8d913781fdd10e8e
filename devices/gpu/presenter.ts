import type { Bitmap } from "./bitmap.ts";
import type { CursorImage, DisplayChannel } from "./display_channel.ts";
import { around, type Rect, whole } from "./rect.ts";
import type { Screen, ScreenListener } from "./screen.ts";

/** How long the guest's commands wait for a display that is reading a picture. */
const PATIENCE_MS = 100;

/** What the display has yet to hear of one scanout. */
interface Arrears {
  size: boolean;
  damage: Rect | undefined;
  cursor: boolean;
  /** The cursor picture that it has. */
  image: CursorImage | undefined;
}

/**
 * Keeps a display in step with the screen. It sends one message at a time, so a slow display costs no memory: changes
 * that come meanwhile are merged.
 */
export class Presenter implements ScreenListener {
  readonly #screen: Screen;
  readonly #onFree: () => void;
  readonly #arrears: Arrears[] = [];
  #channel: DisplayChannel | undefined;
  /** What the channel may still be reading. */
  readonly #lent: Bitmap[] = [];
  #running = false;
  #batching = false;
  /** The channel whose draining is awaited. */
  #awaited: DisplayChannel | undefined;
  /** Runs while the guest is held up. */
  #patience: ReturnType<typeof setTimeout> | undefined;
  /** The display has outlasted our patience and has not caught up since. */
  #slow = false;
  #turn = 0;

  /** `onFree` is called when {@link holdsGuest} has become false. */
  constructor(screen: Screen, onFree: () => void) {
    this.#screen = screen;
    this.#onFree = onFree;
  }

  /** Pixels go out straight from their resource. Unless the next command waits for that, the picture may tear. */
  get holdsGuest(): boolean {
    return this.#patience !== undefined;
  }

  /** The old channel must have been closed. A new display may have missed anything, so it is told everything. */
  setChannel(channel: DisplayChannel | undefined): void {
    this.#takeBack();
    this.#channel = channel;
    this.#awaited = undefined;
    this.#slow = false;
    this.#release();
    const { scanouts, cursors } = this.#screen;
    this.#arrears.forEach((_, id) => {
      const damage = scanouts[id] && whole(scanouts[id].rect);
      this.#arrears[id] = { size: id in scanouts, damage, cursor: id in cursors, image: undefined };
    });
    this.#send();
  }

  /** A new display comes before the queues start, when it is not yet known whether the old picture still holds. */
  setRunning(running: boolean): void {
    this.#running = running;
    this.#send();
  }

  /** Runs `work`, whose small updates then go out together. Each shows its rectangle as it is by then. */
  batch(work: () => void): void {
    if (this.#channel === undefined) return work();
    this.#batching = true;
    try {
      this.#channel.batch(work);
    } finally {
      this.#batching = false;
    }
    this.#send();
  }

  resized(id: number): void {
    // QEMU shows a new size only with its first pixels, and leaks it if none come. So it waits for them.
    Object.assign(this.#arrearsOf(id), { size: true, damage: undefined });
    this.#send();
  }

  damaged(id: number, rect: Rect): void {
    const arrears = this.#arrearsOf(id);
    arrears.damage = around(arrears.damage, rect);
    this.#send();
  }

  cursorChanged(id: number): void {
    this.#arrearsOf(id).cursor = true;
    this.#send();
  }

  #arrearsOf(id: number): Arrears {
    while (this.#arrears.length <= id) {
      this.#arrears.push({ size: false, damage: undefined, cursor: false, image: undefined });
    }
    return this.#arrears[id];
  }

  #send(): void {
    const channel = this.#channel;
    if (channel === undefined || this.#awaited === channel) return;
    if (!channel.busy && !this.#batching) this.#takeBack();
    // The scanouts take turns, so that a busy one cannot keep a slow display to itself.
    for (let left = this.#running ? this.#arrears.length : 0; left > 0 && !channel.busy; left--) {
      this.#sendOne(channel, this.#turn = (this.#turn + 1) % this.#arrears.length);
    }
    if (channel.busy) return this.#await(channel);
    this.#slow = false;
    this.#release();
  }

  #sendOne(channel: DisplayChannel, id: number): void {
    const arrears = this.#arrears[id];
    const scanout = this.#screen.scanouts[id];
    if (arrears.cursor) {
      const { x, y, visible, image } = this.#screen.cursors[id]!;
      if (visible) channel.showCursor(id, x, y, image === arrears.image ? undefined : image);
      else channel.hideCursor(id, x, y);
      if (visible) arrears.image = image;
      arrears.cursor = false;
    }
    const { damage } = arrears;
    if (arrears.size && (damage || !scanout)) {
      channel.setScanout(id, scanout?.rect);
      arrears.size = false;
    }
    if (damage === undefined) return;
    const { bitmap, rect } = scanout!;
    arrears.damage = undefined;
    this.#lent.push(bitmap.hold());
    channel.update(id, damage, bitmap.bytes, bitmap.stride, bitmap.offsetOf(rect.x + damage.x, rect.y + damage.y));
  }

  #takeBack(): void {
    while (this.#lent.length > 0) this.#lent.pop()!.release();
  }

  #await(channel: DisplayChannel): void {
    this.#awaited = channel;
    if (!this.#slow) {
      this.#patience ??= setTimeout(() => {
        this.#slow = true;
        this.#release();
      }, PATIENCE_MS);
    }
    channel.drained().then(() => {
      if (this.#awaited !== channel) return;
      this.#awaited = undefined;
      this.#send();
    });
  }

  #release(): void {
    if (this.#patience === undefined) return;
    clearTimeout(this.#patience);
    this.#patience = undefined;
    this.#onFree();
  }
}
