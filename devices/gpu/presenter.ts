/**
 * The presenter keeps the front end's display in step with the screen. While the display is not reading, it merges the
 * changes instead of queueing them, so a slow display costs no memory.
 *
 *     detached → ready      The front end has sent a display socket. A new socket has the same effect in every state.
 *     ready    → waiting    The socket is full. The guest's commands pause, so that they cannot change the pixels that
 *                           are being sent.
 *     waiting  → behind     `READ_TIMEOUT_MS` has passed. The guest's commands run again, and the picture may tear.
 *     waiting, behind → ready   The display has read every change.
 *     any      → detached   The front end has left.
 */
import type { Bitmap } from "./bitmap.ts";
import type { CursorImage, DisplayChannel } from "./display_channel.ts";
import { boundingBox, type Rect, whole } from "./rect.ts";
import type { Screen, ScreenListener } from "./screen.ts";

/** How long the guest's commands wait for a display that is reading a picture. */
const READ_TIMEOUT_MS = 100;

type State =
  | { readonly name: "detached"; readonly channel?: undefined }
  | { readonly name: "ready" | "behind"; readonly channel: DisplayChannel }
  | { readonly name: "waiting"; readonly channel: DisplayChannel; readonly timer: ReturnType<typeof setTimeout> };

/** The changes to one scanout that have not been sent to the display. */
interface PendingUpdates {
  resized: boolean;
  damage: Rect | undefined;
  cursorChanged: boolean;
  /** The cursor image that the display already has. */
  sentImage: CursorImage | undefined;
}

type ScreenContents = Pick<Screen, "scanouts" | "cursors">;

export class Presenter implements ScreenListener {
  readonly #screen: ScreenContents;
  readonly #resumeGuest: () => void;
  #state: State = { name: "detached" };
  /** By scanout id. */
  readonly #pending: PendingUpdates[] = [];
  /** The channel sends pixels straight from these, so they must not be freed yet. */
  readonly #bitmapsInFlight: Bitmap[] = [];
  #enabled = false;
  #batching = false;
  #lastScanout = 0;

  /** `resumeGuest` is called when {@link pausesGuest} has become false. */
  constructor(screen: ScreenContents, resumeGuest: () => void) {
    this.#screen = screen;
    this.#resumeGuest = resumeGuest;
  }

  /** Whether the control queue should wait before it runs the next command. */
  get pausesGuest(): boolean {
    return this.#state.name === "waiting";
  }

  /** The old channel must have been closed. A new display may have missed any change, so it is sent the whole screen. */
  setChannel(channel: DisplayChannel | undefined): void {
    this.#releaseBitmaps();
    this.#enter(channel ? { name: "ready", channel } : { name: "detached" });
    const { scanouts, cursors } = this.#screen;
    this.#pending.forEach((_, id) => {
      const damage = scanouts[id] && whole(scanouts[id].rect);
      this.#pending[id] = { resized: id in scanouts, damage, cursorChanged: id in cursors, sentImage: undefined };
    });
    this.#sendIfReady();
  }

  /**
   * Nothing is sent while the control queue is disabled. A new display arrives before the queue starts, and only the
   * start shows whether the guest has rebooted, which makes the old picture invalid.
   */
  setEnabled(enabled: boolean): void {
    this.#enabled = enabled;
    this.#sendIfReady();
  }

  /** Runs `work`, and sends its small updates together. Each has the pixels that its rectangle holds at that time. */
  batch(work: () => void): void {
    const { channel } = this.#state;
    if (channel === undefined) return work();
    this.#batching = true;
    try {
      channel.batch(work);
    } finally {
      this.#batching = false;
    }
    this.#sendIfReady();
  }

  resized(id: number): void {
    // QEMU shows a new size only with its first pixels, and leaks memory if none come. So the size is sent with them.
    Object.assign(this.#pendingFor(id), { resized: true, damage: undefined });
    this.#sendIfReady();
  }

  damaged(id: number, rect: Rect): void {
    const pending = this.#pendingFor(id);
    pending.damage = boundingBox(pending.damage, rect);
    this.#sendIfReady();
  }

  cursorChanged(id: number): void {
    this.#pendingFor(id).cursorChanged = true;
    this.#sendIfReady();
  }

  #pendingFor(id: number): PendingUpdates {
    while (this.#pending.length <= id) {
      this.#pending.push({ resized: false, damage: undefined, cursorChanged: false, sentImage: undefined });
    }
    return this.#pending[id];
  }

  #sendIfReady(): void {
    if (this.#state.name === "ready") this.#send(this.#state.channel);
  }

  #send(channel: DisplayChannel): void {
    if (!channel.busy && !this.#batching) this.#releaseBitmaps();
    // The scanouts are served round-robin, so that one that changes all the time cannot shut out the others.
    for (let left = this.#enabled ? this.#pending.length : 0; left > 0 && !channel.busy; left--) {
      this.#lastScanout = (this.#lastScanout + 1) % this.#pending.length;
      this.#sendScanout(channel, this.#lastScanout);
    }
    if (channel.busy) this.#sendWhenDrained(channel);
    else if (this.#state.name !== "ready") this.#enter({ name: "ready", channel });
  }

  #sendScanout(channel: DisplayChannel, id: number): void {
    const pending = this.#pending[id];
    const scanout = this.#screen.scanouts[id];
    if (pending.cursorChanged) {
      const { x, y, visible, image } = this.#screen.cursors[id]!;
      if (visible) channel.showCursor(id, x, y, image === pending.sentImage ? undefined : image);
      else channel.hideCursor(id, x, y);
      if (visible) pending.sentImage = image;
      pending.cursorChanged = false;
    }
    const { damage } = pending;
    if (pending.resized && (damage || !scanout)) {
      channel.setScanout(id, scanout?.rect);
      pending.resized = false;
    }
    if (damage === undefined) return;
    const { bitmap, rect } = scanout!;
    pending.damage = undefined;
    this.#bitmapsInFlight.push(bitmap.retain());
    channel.update(id, damage, bitmap.bytes, bitmap.stride, bitmap.offsetOf(rect.x + damage.x, rect.y + damage.y));
  }

  #releaseBitmaps(): void {
    while (this.#bitmapsInFlight.length > 0) this.#bitmapsInFlight.pop()!.release();
  }

  #sendWhenDrained(channel: DisplayChannel): void {
    if (this.#state.name === "ready") {
      const timer = setTimeout(() => this.#enter({ name: "behind", channel }), READ_TIMEOUT_MS);
      this.#enter({ name: "waiting", channel, timer });
    }
    channel.drained().then(() => {
      if (this.#state.channel === channel) this.#send(channel);
    });
  }

  #enter(state: State): void {
    const previous = this.#state;
    this.#state = state;
    if (previous.name !== "waiting") return;
    clearTimeout(previous.timer);
    this.#resumeGuest();
  }
}
