import { END_OF_REPORT, endsReport, type InputEvent } from "./events.ts";

/**
 * What saving and loading the device's state have done to a report.
 *
 *     unsaved --save--> saved --load--> replaced --the front end leaves--> saved
 *     loaded  --load, or the front end leaves--> (dropped)
 */
type ReportState =
  | "unsaved"
  /** A saved state has a copy of it. It stays here too, because the guest may carry on here. */
  | "saved"
  /** A state has been loaded since, so the guest gets or has had the copy. Only its `done` is still to be called. */
  | "replaced"
  /** It came from a loaded state, and belongs to the guest of the front end that loaded it. */
  | "loaded";

interface Report {
  /** The last is a SYN_REPORT. */
  readonly events: readonly InputEvent[];
  readonly done: ((delivered: boolean) => void) | undefined;
  state: ReportState;
  next: Report | undefined;
}

/** The reports that wait for the guest, oldest first. They leave one event at a time. */
export class Backlog {
  #first: Report | undefined;
  #last: Report | undefined;
  /** How many events of the first report the guest has. */
  #delivered = 0;
  #eventCount = 0;

  get isEmpty(): boolean {
    return this.#first === undefined;
  }

  /** A report counts in full until the guest has all of it. */
  get eventCount(): number {
    return this.#eventCount;
  }

  /** Adds a report, and its SYN_REPORT. `done` is told whether the guest got it. */
  push(events: readonly InputEvent[], done?: (delivered: boolean) => void): void {
    this.#append({ events: [...events, END_OF_REPORT], done, state: "unsaved", next: undefined });
  }

  #append(report: Report): void {
    report.next = undefined;
    if (this.#last) this.#last.next = report;
    else this.#first = report;
    this.#last = report;
    this.#eventCount += report.events.length;
  }

  /** The next event for the guest. This also removes the finished reports in front of it, and calls their `done`. */
  peek(): InputEvent | undefined {
    for (let report; (report = this.#first);) {
      if (report.state !== "replaced" && this.#delivered < report.events.length) return report.events[this.#delivered];
      this.#first = report.next;
      if (!report.next) this.#last = undefined;
      this.#eventCount -= report.events.length;
      this.#delivered = 0;
      report.done?.(true);
    }
  }

  /** The guest has the event that {@link peek} gave. */
  advance(): void {
    this.#delivered++;
  }

  /** Starts the first report again, so that a new driver gets all of it. */
  rewind(): void {
    this.#delivered = 0;
  }

  clear(): void {
    for (const { done } of this.#removeAll()) done?.(false);
  }

  /** The events that the guest has not been given yet. */
  undelivered(): InputEvent[] {
    return this.#reports().flatMap(({ state, events }) => state === "replaced" ? [] : events).slice(this.#delivered);
  }

  /** Notes that {@link undelivered} has gone into a saved state. */
  markSaved(): void {
    for (const report of this.#reports()) if (report.state === "unsaved") report.state = "saved";
  }

  /** Puts a state's events in front of the reports that have not been saved, and in place of all others. */
  load(events: readonly InputEvent[]): void {
    const own = this.#removeAll().filter(({ state }) => state !== "loaded");
    let start = 0;
    for (const [index, event] of events.entries()) {
      if (!endsReport(event)) continue;
      this.#append({ events: events.slice(start, index + 1), done: undefined, state: "loaded", next: undefined });
      start = index + 1;
    }
    for (const report of own) {
      if (report.state === "saved") report.state = "replaced";
      this.#append(report);
    }
  }

  /** Undoes {@link load}. Otherwise one front end could type on the guest of the next. */
  unload(): void {
    for (const report of this.#removeAll()) {
      if (report.state === "replaced") report.state = "saved";
      if (report.state !== "loaded") this.#append(report);
    }
  }

  #reports(): Report[] {
    const reports = [];
    for (let report = this.#first; report; report = report.next) reports.push(report);
    return reports;
  }

  #removeAll(): Report[] {
    const reports = this.#reports();
    this.#first = this.#last = undefined;
    this.#delivered = this.#eventCount = 0;
    return reports;
  }
}
