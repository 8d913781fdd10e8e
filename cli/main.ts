/** The `vhostkit` command: the tools, and each back end as a subcommand. */
import { block } from "./block.ts";
import { can } from "./can.ts";
import { VERSION } from "./common/options.ts";
import { console as serialConsole } from "./console.ts";
import { crypto } from "./crypto.ts";
import { unknown, UsageError } from "./frame/args.ts";
import { type BackendOptions, type Flags, runBackend } from "./frame/mod.ts";
import { fail, runProgram } from "./frame/program.ts";
import { gpio } from "./gpio.ts";
import { gpu } from "./gpu.ts";
import { withCapsetFlag } from "./gpu/settings.ts";
import { i2c } from "./i2c.ts";
import { input } from "./input.ts";
import { net } from "./net.ts";
import { probe } from "./probe.ts";
import { rng } from "./rng.ts";
import { vdpa } from "./vdpa.ts";
import { vsock } from "./vsock.ts";

const NAME = "vhostkit";

interface Command {
  readonly summary?: string;
  run(name: string, args: readonly string[]): Promise<never>;
}

function backendCommand<F extends Flags>(
  options: BackendOptions<F>,
  rewrite = (args: readonly string[]) => args,
): Command {
  return { summary: options.summary, run: (name, args) => runBackend({ ...options, name }, rewrite(args)) };
}

const COMMANDS = new Map<string, Command>([
  ["probe", { summary: probe.summary, run: (name, args) => runProgram({ ...probe, name }, args) }],
  ["block", backendCommand(block)],
  ["can", backendCommand(can)],
  ["console", backendCommand(serialConsole)],
  ["crypto", backendCommand(crypto)],
  ["gpio", backendCommand(gpio)],
  ["gpu", backendCommand(gpu, withCapsetFlag)],
  ["i2c", backendCommand(i2c)],
  ["input", backendCommand(input)],
  ["net", backendCommand(net)],
  ["rng", backendCommand(rng)],
  ["vdpa", backendCommand(vdpa)],
  ["vsock", backendCommand(vsock)],
]);

const [command = "--help", ...args] = Deno.args;
if (COMMANDS.has(command)) {
  await COMMANDS.get(command)!.run(`${NAME} ${command}`, args);
} else if (command === "--version" || command === "-V") {
  console.log(`${NAME} ${VERSION}`);
} else if (command === "--help" || command === "-h") {
  console.log(`vhost-user back ends and tools.

Usage:
  ${NAME} COMMAND [FLAGS]
  ${NAME} COMMAND --help

Commands:
${[...COMMANDS].map(([name, { summary }]) => `  ${name.padEnd(8)}${summary}`).join("\n")}

Example:
  ${probe.example}`);
} else {
  fail(NAME, new UsageError(unknown("command", command, [...COMMANDS.keys()])));
}
