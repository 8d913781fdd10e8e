import { fileURLToPath } from "node:url";
import { until } from "./wait.ts";

const TIMEOUT_MS = 30_000;

function command(permissions, script, args, options) {
  return new Deno.Command(Deno.execPath(), {
    args: ["run", "--quiet", ...permissions, fileURLToPath(new URL(`../../${script}`, import.meta.url)), ...args],
    env: { NO_COLOR: "1" },
    stdin: "null",
    signal: AbortSignal.timeout(TIMEOUT_MS),
    ...options,
  });
}

/** Runs one of the project's scripts to its end, with `--allow-ffi` alone. */
export async function runCommand(script, ...args) {
  const { code, stdout, stderr } = await command(["--allow-ffi"], script, args).output();
  return { code, stdout: new TextDecoder().decode(stdout), stderr: new TextDecoder().decode(stderr) };
}

/** Starts one of the project's scripts, and waits for its socket. */
export async function startCommand(permissions, script, args, socketPath) {
  const child = command(permissions, script, args, { stderr: "null" }).spawn();
  // A socket is listed as soon as it is bound. This flag shows that it listens.
  await until(() => new RegExp(` 00010000 .* ${socketPath}\n`).test(Deno.readTextFileSync("/proc/net/unix")));
  return child;
}
