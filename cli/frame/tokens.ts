/** Splits a command line as getopt_long() does. `node:util` can do this too, but loading it adds a tenth to the start-up. */
import type { Flags } from "./flags.ts";

export interface FlagToken {
  /** Its long name, or what was typed if there is no such flag. */
  readonly name: string;
  /** As it was typed, with its dashes. */
  readonly rawName: string;
  readonly value: string | undefined;
  /** The value was in the same argument as the flag. */
  readonly inlineValue: boolean;
}

export function tokenize(argv: readonly string[], flags: Flags): { given: FlagToken[]; positionals: string[] } {
  const rest = [...argv];
  const given: FlagToken[] = [];
  const positionals: string[] = [];
  const takesValue = (name: string) => Object.hasOwn(flags, name) && flags[name].value !== undefined;
  const add = (name: string, rawName: string, inline: string | undefined) => {
    const value = inline ?? (takesValue(name) ? rest.shift() : undefined);
    given.push({ name, rawName, value, inlineValue: inline !== undefined });
  };
  for (let argument; (argument = rest.shift()) !== undefined;) {
    if (argument === "--") {
      positionals.push(...rest.splice(0));
    } else if (argument.startsWith("--")) {
      const [, name, inline] = /^--(.[^=]*)(?:=(.*))?$/s.exec(argument)!;
      add(name, `--${name}`, inline);
    } else if (argument.startsWith("-") && argument !== "-") {
      // In `-vsPATH`, the first letter that takes a value gets all that follows. rust-vmm also takes `-s=PATH`.
      for (let at = 1; at < argument.length; at++) {
        const letter = argument[at];
        const name = Object.keys(flags).find((name) => flags[name].short === letter) ?? letter;
        const tail = argument.slice(at + 1);
        add(name, `-${letter}`, takesValue(name) && tail ? tail.replace(/^=/, "") : undefined);
        if (takesValue(name)) break;
      }
    } else {
      positionals.push(argument);
    }
  }
  return { given, positionals };
}
