/** Runs contenders in turns, so that a noisy machine is equally noisy for all of them. */
import { cpuMs } from "./process.ts";

export interface Settings {
  readonly rounds: number;
  /** How long each contender runs in a round. */
  readonly runMs: number;
  /** Only the rows whose names match are run. */
  readonly only: RegExp;
}

export interface Contender {
  readonly name: string;
  /** The process whose CPU time counts, if there is one. */
  readonly pid?: number;
}

export interface Sample {
  /** In the row's unit. */
  readonly value: number;
  /** How much was done, in the row's unit of work. */
  readonly work: number;
}

export interface Row<C extends Contender> {
  readonly name: string;
  readonly unit: string;
  readonly workUnit: string;
  /** The first is compared with each of the others. */
  readonly contenders: readonly C[];
  /** The warm-up is not counted, and should check every byte. */
  run(contender: C, runMs: number, warmUp: boolean): Promise<Sample>;
}

export async function compare<C extends Contender>(row: Row<C>, { rounds, runMs, only }: Settings): Promise<void> {
  if (!only.test(row.name)) return;
  const results = row.contenders.map((contender) => ({ contender, values: [] as number[], work: 0, cpuMs: 0 }));
  for (const contender of row.contenders) await row.run(contender, runMs, true);
  for (let round = 0; round < rounds; round++) {
    for (const result of round % 2 ? results.toReversed() : results) {
      const { pid } = result.contender;
      const before = pid ? cpuMs(pid) : 0;
      const { value, work } = await row.run(result.contender, runMs, false);
      result.values.push(value);
      result.work += work;
      if (pid) result.cpuMs += cpuMs(pid) - before;
    }
  }

  console.log(`\n${row.name} (${row.unit})`);
  const ours = percentile(results[0].values, 0.5);
  for (const { contender, values, work, cpuMs } of results) {
    const median = percentile(values, 0.5);
    console.log(
      [
        `  ${contender.name.padEnd(34)}`,
        figure(median).padStart(9),
        `  ${figure(Math.min(...values))} to ${figure(Math.max(...values))}`.padEnd(24),
        (contender.pid ? `CPU ${duration(cpuMs / work)} per ${row.workUnit}` : "").padEnd(32),
        contender === row.contenders[0] ? "" : `ours is ${(ours / median).toFixed(2)} times this`,
      ].join("").trimEnd(),
    );
  }
}

export function percentile(values: readonly number[], fraction: number): number {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * fraction))];
}

function figure(value: number): string {
  return value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
}

function duration(ms: number): string {
  return ms >= 1 ? `${figure(ms)} ms` : `${figure(ms * 1000)} µs`;
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
