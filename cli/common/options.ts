/** What vhostkit's own programs have in common. */
import manifest from "../../deno.json" with { type: "json" };

export const VERSION: string = manifest.version;

/** Options of `runBackend`. The benchmark's row for a light load shows what the longer wait saves. */
export const SHARED_OPTIONS = { version: VERSION, maxBlockingWaitMs: 8 };

/**
 * The `clientWarning` of a back end that QEMU cannot reconnect to. It is logged at every start with `--client`, because a
 * process learns that QEMU has had a back end before only by connecting, and that already does the harm.
 */
export function restartWarning(consequence: string): string {
  return `With --client, do not restart this back end while its VM runs: ${consequence}. See docs/restarts.md`;
}

/** The flags for `backend.numberedSockets`, as rust-vmm's programs have them. Each program says what its count means. */
export const NUMBERED_SOCKET_PATH = {
  short: "s",
  value: "PATH",
  help: "The vhost-user sockets to create: PATH0, PATH1, ...",
} as const;
export const SOCKET_COUNT = { short: "c", value: "N", range: [1, 1024] } as const;
