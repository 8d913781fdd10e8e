/** The screen as viewers see it. It outlives each front end, so a viewer can stay while VMs come and go. */
import { guarded } from "../../mod.ts";
import type { Frame } from "./bitmap.ts";
import type { Rect } from "./rect.ts";
import type { Cursor, Screen, ScreenListener } from "./screen.ts";

/** What a viewer is told. The guest waits for these calls, so they should only note what has changed. */
export interface ViewListener extends Partial<ScreenListener> {
  /** {@link ScreenView.attached} or {@link ScreenView.scanoutCount} has changed. */
  stateChanged?(): void;
}

/** A GPU's screen. */
export interface ScreenView {
  /** Whether a front end is connected. */
  readonly attached: boolean;
  /** How many monitors there are. It grows if the guest turns on a later one, and never shrinks. */
  readonly scanoutCount: number;
  /** What a scanout shows now, without the cursor. It is `undefined` while the scanout is off. */
  frame(scanout: number): Frame | undefined;
  /** A scanout's cursor, if the guest has set one. Its image is borrowed, as a frame's pixels are. */
  cursor(scanout: number): Cursor | undefined;
  /** Reports changes until the result is disposed of. */
  watch(listener: ViewListener): Disposable;
}

/** Follows the screen of the latest front end, and passes its changes on to the listeners. */
export class LatestScreen implements ScreenView, ScreenListener {
  attached = false;
  scanoutCount: number;
  #screen: Screen | undefined;
  readonly #listeners = new Set<Required<ViewListener>>();
  readonly #report: (error: unknown) => void;

  /** `report` gets what a listener throws. */
  constructor(scanoutCount: number, report: (error: unknown) => void) {
    this.scanoutCount = scanoutCount;
    this.#report = report;
  }

  /** Turns the last front end's picture off, and shows `screen` from now on. */
  attach(screen: Screen): void {
    this.#screen?.clear();
    this.#screen = screen;
    this.attached = true;
    this.#stateChanged();
  }

  /** The last picture stays. */
  detach(): void {
    this.attached = false;
    this.#stateChanged();
  }

  frame(id: number): Frame | undefined {
    const scanout = this.#screen?.scanouts[id];
    if (!scanout) return undefined;
    const { bitmap, rect: { x, y, width, height } } = scanout;
    return { width, height, stride: bitmap.stride, pixels: bitmap.bytes.subarray(bitmap.offsetOf(x, y)) };
  }

  cursor(id: number): Cursor | undefined {
    return this.#screen?.cursors[id];
  }

  watch(listener: ViewListener): Disposable {
    const safe = {
      resized: guarded((id: number) => listener.resized?.(id), this.#report),
      damaged: guarded((id: number, rect: Rect) => listener.damaged?.(id, { ...rect }), this.#report),
      cursorChanged: guarded((id: number) => listener.cursorChanged?.(id), this.#report),
      stateChanged: guarded(() => listener.stateChanged?.(), this.#report),
    };
    this.#listeners.add(safe);
    return { [Symbol.dispose]: () => void this.#listeners.delete(safe) };
  }

  resized(id: number): void {
    if (id >= this.scanoutCount) {
      this.scanoutCount = id + 1;
      this.#stateChanged();
    }
    for (const listener of this.#listeners) listener.resized(id);
  }

  damaged(id: number, rect: Rect): void {
    for (const listener of this.#listeners) listener.damaged(id, rect);
  }

  cursorChanged(id: number): void {
    for (const listener of this.#listeners) listener.cursorChanged(id);
  }

  #stateChanged(): void {
    for (const listener of this.#listeners) listener.stateChanged();
  }
}
