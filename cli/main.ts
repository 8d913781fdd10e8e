/** The `vhostkit` command: the tools, and each back end as a subcommand. */
import { can } from "./can.ts";
import { crypto } from "./crypto.ts";
import { unknown, UsageError } from "./frame/args.ts";
import { fail, printVersion, type Program, runProgram } from "./frame/program.ts";
import { gpu } from "./gpu.ts";
import { input } from "./input.ts";
import { net } from "./net.ts";
import { probe } from "./probe.ts";
import { vsock } from "./vsock.ts";

const NAME = "vhostkit";
const COMMANDS = new Map<string, Program>(Object.entries({ probe, can, crypto, gpu, input, net, vsock }));

const [command = "--help", ...argv] = Deno.args;
const program = COMMANDS.get(command);
if (program) {
  await runProgram(program, argv, `${NAME} ${command}`);
} else if (command === "--version" || command === "-V") {
  printVersion(NAME);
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
