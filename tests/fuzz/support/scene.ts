import { tempDir } from "../../support/mod.ts";
import { LAYOUTS } from "../../support/raw_ring.ts";
import { type Cutter, Guest, type Port } from "./guest.ts";
import { Random } from "./random.ts";
import { checkReport } from "./reports.ts";

/** A served device, and the ways to try it. Each method gets a guest for each port. */
export interface Subject {
  readonly ports: Port[];
  /** The queues on which every request is answered without outside input. */
  readonly answering: number[];
  /** Does one mostly valid thing, as the driver or as the host. */
  step(guests: Guest[]): void | Promise<void>;
  /** Supplies whatever the answering queues may be waiting for. */
  feed?(guests: Guest[]): void;
  /** Has freshly booted guests do real work, checks it, and returns all that they and the host saw. */
  probe(guests: Guest[]): Promise<unknown>;
}

export type Serve = (scene: Scene) => Subject;

/** The owner of all that one seed sets up. */
export class Scene extends AsyncDisposableStack {
  readonly random: Random;
  readonly dir = this.use(tempDir());
  readonly reports: Error[] = [];
  readonly onError = (error: Error) => void this.reports.push(error);

  constructor(seed: number) {
    super();
    this.random = new Random(seed);
  }

  socket(name = "s") {
    return { socketPath: this.dir.join(name), onError: this.onError };
  }

  async attach({ ports }: Subject, cutter: Cutter, size = 64): Promise<Guest[]> {
    const guests = ports.map((port) => this.use(new Guest(port, this.random.pick(LAYOUTS), cutter)));
    for (const guest of guests) await guest.boot(size);
    return guests;
  }

  checkReports(): void {
    this.reports.splice(0).forEach(checkReport);
  }
}

/** Cuts `length` at these offsets, of which two alike give an empty descriptor. */
export function cutAt(length: number, offsets: number[]): number[] {
  const ends = [...offsets.map((offset) => offset % (length + 1)).sort((a, b) => a - b), length];
  return ends.map((end, i) => end - (ends[i - 1] ?? 0));
}

/** Some seeds cut nothing, since only buffers in one piece take the direct path. */
export function randomCutter(random: Random): Cutter {
  const rarity = random.pick([1, 3, 20, 1000]);
  return {
    cut(length) {
      if (!random.oneIn(rarity)) return length > 0 ? [length] : [];
      return cutAt(length, random.list(random.below(5), () => random.below(random.pick([50, length + 1]))));
    },
    indirect: () => random.oneIn(2 * rarity),
  };
}
