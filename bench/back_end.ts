import { V8_FLAGS } from "../cli/packaging/executables.ts";
import { backEndCommand, type Child, startServer } from "../tests/vm/harness/mod.ts";
import type { Contender } from "./compare.ts";

/** Starts one of our back ends as it is shipped, with V8 printing a line for each garbage collection. */
export function startOurs(name: string, args: string[], sockets: string[], wrapper: string[] = []): Promise<Child> {
  const flags = [Deno.env.get("DENO_V8_FLAGS") ?? [], V8_FLAGS, "--trace-gc"].flat().join();
  const argv = [...wrapper, "stdbuf", "-oL", ...backEndCommand(name, args)];
  return startServer("vhostkit", argv, sockets, { env: { DENO_V8_FLAGS: flags } });
}

export function contenderOf(child: Child, name = child.name): Contender {
  const collections = child.name === "vhostkit" ? () => child.stdout.split(" ms: ").length - 1 : undefined;
  return { name, pid: child.pid, collections };
}
