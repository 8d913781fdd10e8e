/** What every executable does, back end or tool: help, version, and one line for whatever goes wrong. */
import { Args, UsageError } from "./args.ts";
import { describeFlags, type Flags, type FlagValues } from "./flags.ts";
import { printLastLine } from "./log.ts";

/** The Rust back ends exit with this status for a wrong command line. */
const EXIT_USAGE = 2;
const EXIT_FAILURE = 1;

export const PROGRAM_FLAGS: Flags = {
  help: { short: "h", help: "Print this help" },
  version: { short: "V", help: "Print the version" },
};

/** An executable. `BackendOptions` describes the members that it shares with this. */
export interface Program<F extends Flags> {
  readonly name: string;
  readonly version?: string;
  readonly summary?: string;
  readonly usage: readonly string[];
  readonly flags: F;
  readonly positionals?: readonly string[];
  readonly example?: string;
  readonly capabilities?: object;
  run(flags: FlagValues<F>): Promise<void>;
}

/** Runs a program to its end, and exits. */
export async function runProgram<const F extends Flags>(
  program: Program<F>,
  argv: readonly string[] = Deno.args,
): Promise<never> {
  const flags = { ...program.flags, ...PROGRAM_FLAGS };
  try {
    // The convention is that this flag overrides all others, even wrong ones.
    if (asksForCapabilities(flags, argv)) {
      console.log(JSON.stringify(program.capabilities ?? {}, undefined, 2));
      Deno.exit(0);
    }
    const args = new Args<F>(argv, flags, program.positionals);
    if (args.has("help")) console.log(helpText({ ...program, flags }));
    else if (args.has("version")) console.log([program.name, program.version].join(" ").trim());
    else await program.run(args.values());
    Deno.exit(0);
  } catch (error) {
    fail(program.name, error);
  }
}

function asksForCapabilities({ "print-capabilities": flag }: Flags, argv: readonly string[]): boolean {
  return flag && argv.some((word) => word === "--print-capabilities" || (flag.short && word === `-${flag.short}`));
}

function helpText({ name, summary, usage, flags, example }: Omit<Program<Flags>, "run">): string {
  return [
    summary,
    `Usage:\n${usage.map((form) => `  ${name} ${form}`).join("\n")}`,
    `Flags:\n${describeFlags(flags)}`,
    example && `Example:\n${example.replace(/^/gm, "  ")}`,
  ].filter(Boolean).join("\n\n");
}

/** Prints the error as one line, and exits with the status that fits it. */
export function fail(name: string, error: unknown): never {
  let message = error instanceof Error ? error.message : String(error);
  if (error instanceof Deno.errors.NotCapable) {
    const flag = /--allow-\w+/.exec(message)?.[0] ?? "--allow-ffi";
    message = `Deno has not granted a permission. Add ${flag} before the script's name: deno run ${flag} ...`;
  }
  printLastLine(`${name}: ${message}`);
  Deno.exit(error instanceof UsageError ? EXIT_USAGE : EXIT_FAILURE);
}
