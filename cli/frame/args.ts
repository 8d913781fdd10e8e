/** Command lines: the one place that parses them, and the wording of their mistakes. */
import { type Flag, type Flags, type FlagValues, rangeOf } from "./flags.ts";
import { type FlagToken, tokenize } from "./tokens.ts";

/** The user's mistake in the flags or the configuration. The program prints the message and exits with status 2. */
export class UsageError extends Error {}

/** A command line, split into the texts that were given for each flag. A switch has an empty text. */
export class Args<F extends Flags> {
  readonly #flags: F;
  readonly #positionals: readonly string[];
  readonly #texts = new Map<string, string[]>();

  /** `positionals` names the flags that arguments without a flag stand for, in order. */
  constructor(argv: readonly string[], flags: F, positionals: readonly string[] = []) {
    this.#flags = flags;
    this.#positionals = positionals;
    const tokens = tokenize(argv, flags);
    // Flags are read first, because a positional argument stands for the first of `positionals` that no flag has given.
    for (const token of tokens.given) this.#addFlag(token);
    for (const text of tokens.positionals) this.#addPositional(text);
  }

  #addFlag({ name, rawName, value, inlineValue }: FlagToken): void {
    if (!Object.hasOwn(this.#flags, name)) {
      throw new UsageError(unknown("flag", rawName, Object.keys(this.#flags).map((known) => `--${known}`)));
    }
    const flag = this.#flags[name];
    if (flag.value && (!value?.trim() || (!inlineValue && value.startsWith("--")))) {
      throw new UsageError(`${rawName} needs a value: ${flag.value}`);
    }
    if (!flag.value && value !== undefined) throw new UsageError(`${rawName} takes no value`);
    if (this.has(name) && flag.value && !flag.repeatable) throw new UsageError(`${rawName} is given twice`);
    this.#texts.getOrInsert(name, []).push(value ?? "");
  }

  #addPositional(text: string): void {
    const name = this.#positionals.find((name) =>
      (!this.has(name) || this.#flags[name].repeatable) && !this.#isExcluded(name)
    );
    if (name === undefined) throw new UsageError(`Unexpected argument ${JSON.stringify(text)}`);
    this.#texts.getOrInsert(name, []).push(text);
  }

  /** For example, after `--fd 3` no argument stands for `--socket-path`. */
  #isExcluded(name: string): boolean {
    return this.#texts.keys().some((given) => this.#flags[given].excludes?.includes(name));
  }

  has(name: string): boolean {
    return this.#texts.has(name);
  }

  /** Checks the texts against the declarations, and converts them. */
  values(): FlagValues<F> {
    const flags = Object.entries(this.#flags);
    for (const [name, { excludes }] of flags) {
      const other = this.has(name) && excludes?.find((candidate) => this.has(candidate));
      if (other) throw new UsageError(`--${name} cannot be used with --${other}`);
    }
    return Object.fromEntries(flags.map(([name, flag]) => [name, this.#valueOf(name, flag)])) as FlagValues<F>;
  }

  #valueOf(name: string, flag: Flag): unknown {
    if (!flag.value) return this.has(name);
    const what = this.#positionals.includes(name) ? flag.value : `--${name}`;
    if (flag.required && !this.has(name)) throw new UsageError(`${what} is required. See --help`);
    const range = rangeOf(flag);
    const values = (this.#texts.get(name) ?? []).map((text) =>
      range ? parseInteger(what, text, ...range) : flag.choices ? parseChoice(what, text, flag.choices) : text
    );
    return flag.repeatable ? values : values[0] ?? flag.default;
  }
}

/** A whole number in decimal, or in hexadecimal after `0x`. `what` names where it came from. */
export function parseInteger(what: string, text: string, min: number, max: number): number {
  const value = /^(\d+|0x[\da-f]+)$/i.test(text.trim()) ? Number(text) : NaN;
  if (value >= min && value <= max) return value;
  throw new UsageError(`${what} must be a whole number from ${min} to ${max}, not ${JSON.stringify(text)}`);
}

export function parseChoice<T extends string>(what: string, text: string, choices: readonly T[]): T {
  const choice = choices.find((candidate) => candidate === text.toLowerCase());
  if (choice) return choice;
  throw new UsageError(`${what} must be one of ${choices.join(", ")}, not ${JSON.stringify(text)}`);
}

/** Parses `on` or `off`, or the `1` or `0` that DPDK's programs use. */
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
