/** Settings of the form `key=value,key=value`, from a flag or a file. */
import { unknown, UsageError } from "../frame/args.ts";

export type Pair = readonly [key: string, value: string | undefined];

/** A key with an empty or blank value is a mistake, so that it is not taken for a key that was left out. */
export function splitPairs(text: string): Pair[] {
  return text.trim().split(",").filter(Boolean).map((pair) => {
    const [key, ...value] = pair.split("=");
    if (!value.join("=").trim()) throw new UsageError(`${JSON.stringify(pair)} is not of the form key=value`);
    return [key.trim(), value.join("=")];
  });
}

/** Checks the keys, in which `-` and `_` are the same, and returns the values by key. Messages spell keys with `separator`. */
export function collectPairs<K extends string>(
  pairs: readonly Pair[],
  keys: readonly K[],
  separator = "-",
): Map<K, string | undefined> {
  const values = new Map<K, string | undefined>();
  for (const [name, value] of pairs) {
    const key = keys.find((known) => known === name.replaceAll("_", "-"));
    if (!key) throw new UsageError(unknown("key", name, keys.map((known) => known.replaceAll("-", separator))));
    if (values.has(key)) throw new UsageError(`${name} is given twice`);
    values.set(key, value);
  }
  return values;
}

/** Calls `read`, and puts `place` in front of the message of a usage error that it throws. */
export function within<T>(place: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof UsageError ? new UsageError(`${place}: ${error.message}`) : error;
  }
}

export function refuseRepeats(what: string, values: readonly (string | number | undefined)[]): void {
  const repeated = values.find((value, i) => value !== undefined && values.indexOf(value) < i);
  if (repeated !== undefined) throw new UsageError(`${what} ${repeated} is used twice`);
}
