/** What every executable does: help, version, and one line for whatever goes wrong. */
import manifest from "../../deno.json" with { type: "json" };
import { Args, describeFlags, type Flags, UsageError } from "./args.ts";
import { printLastLine } from "./log.ts";

/** As clap has it, which the Rust back ends use. */
const EXIT_USAGE = 2;
const EXIT_FAILURE = 1;

const FLAGS: Flags = {
  help: { short: "h", help: "Print this help" },
  version: { short: "V", help: "Print the version" },
};

export interface Program {
  readonly name: string;
  readonly summary: string;
  /** What may follow the name, one form each. */
  readonly usage: readonly string[];
  readonly flags: Flags;
  readonly maxPositionals?: number;
  /** Text for the end of the help. */
  readonly example: string;
  /** What `--print-capabilities` prints, for a program that has the flag. */
  readonly capabilities?: object;
  /** Changes the command line before it is parsed. */
  rewrite?(argv: readonly string[]): readonly string[];
  run(args: Args): Promise<void>;
}

export function printVersion(name: string): void {
  console.log(`${name} ${manifest.version}`);
}

/** Runs a program to its end, and exits. `name` is how the user called it. */
export async function runProgram(program: Program, argv: readonly string[], name = program.name): Promise<never> {
  argv = program.rewrite?.(argv) ?? argv;
  const flags: Flags = { ...program.flags, ...FLAGS };
  const { short } = flags["print-capabilities"] ?? {};
  const capabilityFlags = ["--print-capabilities", ...short ? [`-${short}`] : []];
  try {
    // The convention is that this flag overrides all others, even wrong ones.
    if (program.capabilities && capabilityFlags.some((flag) => argv.includes(flag))) {
      console.log(JSON.stringify(program.capabilities, undefined, 2));
      Deno.exit(0);
    }
    const args = new Args(argv, flags, program.maxPositionals);
    if (args.has("help")) {
      const usage = program.usage.map((form) => `  ${name} ${form}`).join("\n");
      console.log(
        `${program.summary}\n\nUsage:\n${usage}\n\nFlags:\n${describeFlags(flags)}\n\nExample:\n${program.example}`,
      );
    } else if (args.has("version")) {
      printVersion(name);
    } else {
      await program.run(args);
    }
    Deno.exit(0);
  } catch (error) {
    fail(name, error);
  }
}

export function fail(name: string, error: unknown): never {
  let message = error instanceof Error ? error.message : String(error);
  if (error instanceof Deno.errors.NotCapable) {
    const flag = /--allow-\w+/.exec(message)?.[0] ?? "--allow-ffi";
    message = `Deno has not granted a permission. Add ${flag} before the script's name: deno run ${flag} ...`;
  }
  printLastLine(`${name}: ${message}`);
  Deno.exit(error instanceof UsageError ? EXIT_USAGE : EXIT_FAILURE);
}
