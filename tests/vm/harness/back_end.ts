/** Our back ends as child processes, run the way a user runs them. */
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { executableOf } from "../../../cli/packaging/executables.ts";
import { Child, type ChildOptions } from "./child.ts";

/** The command for `cli/<name>.ts` with the one permission that it needs, or for its executable in `$VHOSTKIT_DIST`. */
export function backEndCommand(name: string, args: readonly string[]): string[] {
  const dist = Deno.env.get("VHOSTKIT_DIST");
  if (dist) {
    return ["env", `PATH=${dirname(Deno.execPath())}:/usr/bin:/bin`, resolve(dist, executableOf(name)), ...args];
  }
  const entry = fileURLToPath(new URL(`../../../cli/${name}.ts`, import.meta.url));
  return [Deno.execPath(), "run", "--allow-ffi", entry, ...args];
}

/** Starts a back end and waits until it listens on each of `socketPaths`. */
export function startBackEnd(name: string, args: readonly string[], socketPaths: readonly string[]): Promise<Child> {
  return startServer(`${name} back end`, backEndCommand(name, args), socketPaths);
}

/** The chardev and the device that a back end logs. The harness gives the memory, and each chardev needs its own id. */
export async function loggedArguments(backEnd: Child, id: string, socketPath = ""): Promise<string[]> {
  const find = () => new RegExp(`Attach a guest with: .* (-chardev \\S+${socketPath} .*)\n`).exec(backEnd.stderr);
  await backEnd.until("the arguments for QEMU", () => find() !== null);
  return find()![1].replace(/=vhost\b/g, `=${id}`).split(" ");
}

/** Starts any program and waits until it listens on each of the Unix sockets `socketPaths`. */
export async function startServer(
  name: string,
  argv: readonly string[],
  socketPaths: readonly string[],
  options: Omit<ChildOptions, "name"> = {},
): Promise<Child> {
  const child = new Child(argv, { name, ...options });
  try {
    await child.until(
      `a listener on ${socketPaths.join(" and ")}`,
      () => socketPaths.every((path) => isListening(child, path)),
    );
    return child;
  } catch (error) {
    await child.stop("SIGKILL");
    throw error;
  }
}

/**
 * The socket file proves too little: it exists before `listen`, and a killed back end leaves it behind. A trial
 * connection would count as a front end. So this asks the kernel's table, where flag 0x10000 marks a listener.
 * Each network namespace has a table of its own.
 */
function isListening({ pid }: Child, path: string): boolean {
  try {
    return Deno.readTextFileSync(`/proc/${pid}/net/unix`).split("\n")
      .some((row) => row.endsWith(` ${path}`) && row.split(" ")[3] === "00010000");
  } catch {
    // The process has ended, which the caller reports with its output.
    return false;
  }
}
