/** Command lines: the one place that parses them, and the wording of their mistakes. */
import { parseArgs } from "node:util";

/** A mistake in flags or configuration. */
export class UsageError extends Error {}

export interface Flag {
  readonly short?: string;
  /** What the help calls its value. Without one, the flag is a switch. */
  readonly value?: string;
  readonly repeatable?: boolean;
  readonly help: string;
}

export type Flags = Readonly<Record<string, Flag>>;

/** A parsed command line. */
export class Args {
  readonly positionals: string[] = [];
  readonly #values = new Map<string, string[]>();

  constructor(argv: readonly string[], flags: Flags, maxPositionals = 0) {
    const options = Object.fromEntries(
      Object.entries(flags).map(([name, { short, value }]) =>
        [name, { type: value ? "string" : "boolean", ...short && { short } }] as const
      ),
    );
    for (const token of parseArgs({ args: [...argv], options, strict: false, tokens: true }).tokens) {
      if (token.kind === "positional" && this.positionals.push(token.value) > maxPositionals) {
        throw new UsageError(`Unexpected argument ${JSON.stringify(token.value)}`);
      }
      if (token.kind !== "option") continue;
      const { name, rawName, value, inlineValue } = token;
      if (!Object.hasOwn(flags, name)) {
        throw new UsageError(unknown("flag", rawName, Object.keys(flags).map((known) => `--${known}`)));
      }
      const flag = flags[name];
      if (flag.value && (!value?.trim() || (!inlineValue && value.startsWith("--")))) {
        throw new UsageError(`${rawName} needs a value: ${flag.value}`);
      }
      if (!flag.value && value !== undefined) throw new UsageError(`${rawName} takes no value`);
      if (this.has(name) && flag.value && !flag.repeatable) throw new UsageError(`${rawName} is given twice`);
      this.#values.set(name, [...this.all(name), value ?? ""]);
    }
  }

  has(name: string): boolean {
    return this.#values.has(name);
  }

  get(name: string): string | undefined {
    return this.#values.get(name)?.[0];
  }

  all(name: string): string[] {
    return this.#values.get(name) ?? [];
  }

  integer(name: string, least: number, most: number): number | undefined {
    return this.has(name) ? parseInteger(`--${name}`, this.get(name)!, least, most) : undefined;
  }

  /** Throws if `name` is given along with any of `others`. */
  exclude(name: string, others: readonly string[]): void {
    const other = this.has(name) && others.find((candidate) => this.has(candidate));
    if (other) throw new UsageError(`--${name} cannot be used with --${other}`);
  }
}

/** A whole number in decimal, or in hexadecimal after `0x`. `what` names where it came from. */
export function parseInteger(what: string, text: string, least: number, most: number): number {
  const value = /^(\d+|0x[\da-f]+)$/i.test(text.trim()) ? Number(text) : NaN;
  if (value >= least && value <= most) return value;
  throw new UsageError(`${what} must be a whole number from ${least} to ${most}, not ${JSON.stringify(text)}`);
}

export function parseChoice<T extends string>(what: string, text: string, choices: readonly T[]): T {
  const choice = choices.find((candidate) => candidate === text.toLowerCase());
  if (choice) return choice;
  throw new UsageError(`${what} must be one of ${choices.join(", ")}, not ${JSON.stringify(text)}`);
}

/** DPDK's programs write these as 1 and 0. */
export function parseSwitch(what: string, text: string): boolean {
  return text === "1" || (text !== "0" && parseChoice(what, text, ["on", "off"]) === "on");
}

/** Says that `word` is unknown, and names the nearest of `known`, or all if none is near. */
export function unknown(kind: string, word: string, known: readonly string[]): string {
  const fold = (text: string) => text.toLowerCase().replaceAll("_", "-");
  const distanceTo = (other: string) => editDistance(fold(word), fold(other));
  const [nearest] = known.toSorted((a, b) => distanceTo(a) - distanceTo(b));
  const near = distanceTo(nearest) <= Math.max(2, word.length / 3);
  return `Unknown ${kind} ${JSON.stringify(word)}. ${near ? `Did you mean ${nearest}?` : `Known: ${known.join(", ")}`}`;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + (a[i] === b[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[b.length];
}

/** The part of a help text that lists flags. */
export function describeFlags(flags: Flags): string {
  const rows = Object.entries(flags).map(([name, { short, value, help }]) => [
    `  ${short ? `-${short},` : "   "} --${name}${value ? ` ${value}` : ""}`,
    help,
  ]);
  const width = Math.max(...rows.map(([left]) => left.length)) + 2;
  return rows.map(([left, help]) => left.padEnd(width) + help).join("\n");
}
