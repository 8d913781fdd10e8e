/** Runs the contenders alternately, so that a noisy machine is equally noisy for all of them. */
import { cpuMs } from "./process.ts";

/** A process that is busy for this much of a run can go no faster. */
const SATURATED = 0.9;

export interface Settings {
  readonly rounds: number;
  /** How long each contender runs in a round. */
  readonly runMs: number;
  /** Only the rows whose names match are run. */
  readonly only: RegExp;
  /** Gets a result for each row that is against a peer. */
  readonly results: Result[];
}

export interface Result {
  readonly name: string;
  /** How many times better we are than the peer, by the medians. Below 1 we lose. */
  readonly advantage: number;
  readonly target?: number;
}

export interface Contender {
  readonly name: string;
  /** The process whose CPU time counts, if there is one. */
  readonly pid?: number;
  /** The processes that generate the load and receive it. */
  readonly generators?: readonly number[];
  /** How many garbage collections it has had. */
  collections?(): number;
}

export interface Sample {
  /** In the row's unit. */
  readonly value: number;
  /** How much was done, in the row's unit of work. */
  readonly work: number;
  /** For a load generator that spins: the share of the time that it had work. */
  readonly generatorBusy?: number;
}

export interface Row<C extends Contender> {
  readonly name: string;
  readonly unit: string;
  readonly workUnit: string;
  readonly lessIsBetter?: boolean;
  /** The second contender is a peer, and this is the ratio to it that we aim for, if any. */
  readonly peer?: { readonly target?: number };
  /** The least and the most that the first contender's figure is meant to be. */
  readonly least?: number;
  readonly most?: number;
  /** The first is compared with each of the others. */
  readonly contenders: readonly C[];
  /** The warm-up is not counted, and should check every byte. */
  run(contender: C, runMs: number, warmUp: boolean): Promise<Sample>;
}

class Tally<C extends Contender> {
  readonly values: number[] = [];
  work = 0;
  cpuMs = 0;
  collections = 0;
  /** For each run, how busy the load generator was. */
  readonly load: number[] = [];

  constructor(readonly contender: C) {}

  async add(run: () => Promise<Sample>): Promise<void> {
    const { pid, generators = [], collections = () => 0 } = this.contender;
    const read = () => [performance.now(), collections(), pid ? cpuMs(pid) : 0, ...generators.map(cpuMs)];
    const before = read();
    const { value, work, generatorBusy } = await run();
    const [wallMs, collected, used, ...generated] = read().map((now, i) => now - before[i]);
    this.values.push(value);
    this.work += work;
    this.cpuMs += used;
    this.collections += collected;
    // The generators are also saturated if together they use all the cores that the back end leaves.
    const shared = generated.reduce((sum, ms) => sum + ms, 0)
      / Math.max(1, navigator.hardwareConcurrency - used / wallMs);
    this.load.push(generatorBusy ?? Math.max(shared, ...generated) / wallMs);
  }

  get median(): number {
    return percentile(this.values, 0.5);
  }

  describe(workUnit: string, ours: number | undefined): string {
    const { name, pid, collections } = this.contender;
    const notes = [
      pid ? `CPU ${duration(this.cpuMs / this.work)} per ${workUnit}` : [],
      collections ? `${this.collections} GCs` : [],
      ours === undefined ? [] : `the first is ${(ours / this.median).toFixed(2)} times this`,
      pid && percentile(this.load, 0.5) >= SATURATED ? "the load generator is the limit" : [],
    ];
    const spread = `${figure(Math.min(...this.values))} to ${figure(Math.max(...this.values))}`;
    return `  ${name.padEnd(32)}${figure(this.median).padStart(10)}  ${spread.padEnd(24)}${notes.flat().join("; ")}`;
  }
}

export async function compare<C extends Contender>(row: Row<C>, settings: Settings): Promise<void> {
  const { rounds, runMs, only, results } = settings;
  if (!only.test(row.name)) return;
  const tallies = row.contenders.map((contender) => new Tally(contender));
  for (const contender of row.contenders) await row.run(contender, runMs, true);
  for (let round = 0; round < rounds; round++) {
    for (const tally of round % 2 ? tallies.toReversed() : tallies) {
      await tally.add(() => row.run(tally.contender, runMs, false));
    }
  }

  const [ours, peer] = tallies;
  console.log(`\n${row.name} (${row.unit}${row.lessIsBetter ? ", less is better" : ""})`);
  for (const tally of tallies) {
    console.log(tally.describe(row.workUnit, tally === ours ? undefined : ours.median).trimEnd());
  }
  if (row.least) judge(`at least ${row.least}`, ours.median >= row.least);
  if (row.most) judge(`at most ${row.most}`, ours.median <= row.most);
  if (!row.peer) return;
  const { target } = row.peer;
  const better = (ratio: number) => row.lessIsBetter ? 1 / ratio : ratio;
  const advantage = better(ours.median / peer.median);
  results.push({ name: row.name, advantage, target: target && better(target) });
  if (target) judge(`${target} times`, advantage >= better(target));
}

export function judge(target: string, met: boolean): void {
  console.log(`  The target of ${target} is ${met ? "met" : "MISSED"}.`);
}

export function percentile(values: readonly number[], fraction: number): number {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * fraction))];
}

export function figure(value: number): string {
  return value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
}

function duration(ms: number): string {
  return ms >= 1 ? `${figure(ms)} ms` : `${figure(ms * 1000)} µs`;
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
