/**
 * Feeds one input device with the reports of all its viewers. The device has one report at a time and the viewers take
 * turns, so one that floods it delays only itself.
 */
import type { InputTarget } from "./options.ts";

export const EV_KEY = 1;
export const EV_ABS = 3;
export const KEY_RELEASED = 0;

/** The most reports of one viewer that wait, and of all the viewers that have left. It is a few thousand characters. */
export const MAX_WAITING_REPORTS = 16384;
/** A guest that has taken no report for this long has no driver, or is paused. It should not get old input later. */
export const STALLED_MS = 2000;

export type Report = Parameters<InputTarget["send"]>[0];

const feeds = new WeakMap<InputTarget, InputFeed>();

export class InputFeed {
  readonly #target: InputTarget;
  /** The reports that wait, by viewer. The first viewer's turn is next. No list is empty. */
  readonly #waiting = new Map<object, Report[]>();
  /** The viewers that have offered a report. */
  readonly #known = new WeakSet<object>();
  /** When the report that the device has now was handed to it. */
  #sentAt: number | undefined;

  /** All consoles that drive a device share one feed. */
  static of(target: InputTarget): InputFeed {
    return feeds.getOrInsertComputed(target, () => new InputFeed(target));
  }

  private constructor(target: InputTarget) {
    this.#target = target;
  }

  /** Returns false if the report is dropped. The release of a key never is, so that no key stays down. */
  offer(viewer: object, report: Report): boolean {
    if (!this.#known.has(viewer)) this.#join(viewer);
    const reports = this.#waiting.get(viewer) ?? [];
    if (!isRelease(report) && (reports.length >= MAX_WAITING_REPORTS || this.#isStalled())) return false;
    // Of several places in a row, only the last matters.
    if (report[0].type === EV_ABS && reports.at(-1)?.[0].type === EV_ABS) reports.pop();
    reports.push(report);
    this.#waiting.set(viewer, reports);
    if (this.#sentAt === undefined) this.#sendWaiting();
    return true;
  }

  /** A script may type and hang up at once, so its reports still go out. They wait under the feed's own name. */
  leave(viewer: object): void {
    const reports = this.#waiting.get(viewer);
    if (!reports) return;
    this.#waiting.delete(viewer);
    const leftovers = this.#waiting.get(this)?.concat(reports) ?? reports;
    this.#setWaiting(this, leftovers.length > MAX_WAITING_REPORTS ? releasesOf(leftovers) : leftovers);
  }

  /** A new viewer takes over the reports of those that have left, so that one script's Enter follows another's text. */
  #join(viewer: object): void {
    this.#known.add(viewer);
    this.#setWaiting(viewer, this.#waiting.get(this) ?? []);
    this.#waiting.delete(this);
  }

  #setWaiting(viewer: object, reports: Report[]): void {
    if (reports.length > 0) this.#waiting.set(viewer, reports);
    else this.#waiting.delete(viewer);
  }

  #isStalled(): boolean {
    return this.#sentAt !== undefined && performance.now() - this.#sentAt > STALLED_MS;
  }

  async #sendWaiting(): Promise<void> {
    // A viewer that has more is put back at the end of the map, where this loop finds it again.
    for (const [viewer, reports] of this.#waiting) {
      const report = reports.shift()!;
      this.#waiting.delete(viewer);
      this.#setWaiting(viewer, reports);
      this.#sentAt = performance.now();
      try {
        await this.#target.send(report);
      } catch {
        // The device has ended, or lacks this key.
      }
      if (this.#isStalled()) this.#waiting.forEach((old, owner) => this.#setWaiting(owner, releasesOf(old)));
    }
    this.#sentAt = undefined;
  }
}

function isRelease([{ type, value }]: Report): boolean {
  return type === EV_KEY && value === KEY_RELEASED;
}

/** One release for each key that these reports release. */
function releasesOf(reports: readonly Report[]): Report[] {
  return [...new Map(reports.filter(isRelease).map((report) => [report[0].code, report])).values()];
}
