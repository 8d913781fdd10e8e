/** How a program declares its flags, which types their values get, and how the help lists them. */

/**
 * One flag. `{ help }` is a switch, which is `true` or `false`. `{ value: "PATH", help }` takes a string, and
 * `{ value: "N", help }` takes a whole number, in decimal or after `0x` in hexadecimal.
 */
export interface Flag {
  /** Its line in the help. */
  readonly help: string;
  /** What the help calls its value. Without one, the flag is a switch. */
  readonly value?: string;
  /** A letter that stands for it: `"s"` allows `-s`. */
  readonly short?: string;
  /** The least and the greatest value. With a range, the value is a whole number whatever it is called. */
  readonly range?: readonly [min: number, max: number];
  /** The only values that it takes, in lower case. The user may type them in any case. */
  readonly choices?: readonly string[];
  /** Its value when it is left out, which the help shows. Without one, that value is `undefined`. */
  readonly default?: string | number;
  /** Leaving it out is a usage error. */
  readonly required?: boolean;
  /** It may be given several times, and its value is an array. */
  readonly repeatable?: boolean;
  /** The names of flags that it cannot be used with. */
  readonly excludes?: readonly string[];
}

/** Flags by name, without the two leading dashes. */
export type Flags = Readonly<Record<string, Flag>>;

/** The type of a flag's value, which follows from its declaration. */
export type FlagValue<F> = F extends { value: string } ? (
    F extends { choices: readonly (infer Choice)[] } ? Choice
      : F extends { value: "N" } | { range: unknown } ? number
      : string
  ) extends infer Value ? F extends { repeatable: true } ? Value[]
    : F extends { required: true } | { default: string | number } ? Value
    : Value | undefined
  : never
  : boolean;

/** A parsed command line. */
export type FlagValues<F> = { readonly [Name in keyof F]: FlagValue<F[Name]> };

/** The range of a flag that takes a number, and `undefined` for any other. */
export function rangeOf({ value, range }: Flag): Flag["range"] {
  return range ?? (value === "N" ? [0, Number.MAX_SAFE_INTEGER] : undefined);
}

/** The part of a help text that lists flags. */
export function describeFlags(flags: Flags): string {
  const rows = Object.entries(flags).map(([name, { short, value, help, default: fallback }]) => [
    `  ${short ? `-${short},` : "   "} --${name}${value ? ` ${value}` : ""}`,
    fallback === undefined ? help : `${help} (default: ${fallback})`,
  ]);
  const width = Math.max(...rows.map(([left]) => left.length)) + 2;
  return rows.map(([left, help]) => left.padEnd(width) + help).join("\n");
}
