/** A back end as a program, with the flags of vhost-user's "Backend program conventions" and a few more. */
import { isInherited } from "../../ffi/libc/fd.ts";
import { serve } from "../../mod.ts";
import { UsageError } from "./args.ts";
import type { Backend, BackendFlags, BackendOptions } from "./backend.ts";
import { checkOptions } from "./check_options.ts";
import { COMMON_FLAGS, type CommonValues, VDUSE_FLAG } from "./common_flags.ts";
import type { Flags } from "./flags.ts";
import { STDERR, STDOUT } from "./log.ts";
import { type Program, runProgram } from "./program.ts";
import { RunningBackend } from "./running_backend.ts";

/**
 * Runs a back end as this process: it parses the command line, serves until it is told to stop, cleans up and exits. It
 * throws only for a mistake in `options`.
 *
 * @example An entropy device
 * ```ts
 * import { runBackend } from "@vhostkit/vhostkit/cli";
 *
 * if (import.meta.main) {
 *   await runBackend({
 *     name: "vhost-user-rng",
 *     flags: { "max-bytes": { value: "N", range: [1, 65536], default: 4096, help: "The most for one request" } },
 *     device: (flags) => ({
 *       queues: [(request) => {
 *         request.write(crypto.getRandomValues(new Uint8Array(Math.min(request.writable, flags["max-bytes"]))));
 *       }],
 *     }),
 *   });
 * }
 * ```
 *
 * @param args The command line, without the program's name.
 */
export function runBackend<const F extends Flags = Record<never, never>>(
  options: BackendOptions<F>,
  args: readonly string[] = Deno.args,
): Promise<never> {
  checkOptions(options, args);
  return runProgram(backendProgram(options), args);
}

export function backendProgram<F extends Flags>(options: BackendOptions<F>): Program<Flags> {
  const flags: Record<string, Flags[string]> = { ...options.flags, ...options.vduse && { vduse: VDUSE_FLAG } };
  for (const [name, common] of Object.entries(COMMON_FLAGS)) flags[name] = { ...common, ...flags[name] };
  return {
    ...options,
    flags,
    usage: options.usage ?? [defaultUsage(flags, options.positionals ?? [])],
    async run(values) {
      const common = values as unknown as CommonValues;
      for (const fd of [common.fd ?? []].flat()) checkInherited(fd);
      const own = values as BackendFlags<F>;
      const serveDevice = (backend: Backend) =>
        void backend.serve((socket) => serve({ ...socket, device: (connection) => options.device!(own, connection) }));
      await new RunningBackend(options, common).run((backend) =>
        options.start ? options.start(own, backend) : serveDevice(backend)
      );
    },
  };
}

function defaultUsage(flags: Flags, positionals: readonly string[]): string {
  const named = Object.keys(flags).filter((name) => flags[name].required);
  return [
    ...[...new Set(["socket-path", ...named])].filter((name) => !positionals.includes(name))
      .map((name) => `--${name} ${flags[name].value}`),
    ...positionals.map((name) => {
      const { value, required, repeatable } = flags[name];
      const word = repeatable ? `${value}...` : value;
      return name === "socket-path" ? "SOCKET" : required ? word : `[${word}]`;
    }),
    "[FLAGS]",
  ].join(" ");
}

function checkInherited(fd: number): void {
  if (fd === STDOUT || fd === STDERR) throw new UsageError(`--fd ${fd} is for output, which would go to the front end`);
  // Any other would be one of Deno's own sockets, or soon one of ours.
  if (!isInherited(fd)) throw new UsageError(`--fd ${fd} is not an fd that this process inherited`);
}
