/** The flags that every back end takes. */
import type { Flag, Flags, FlagValues } from "./flags.ts";
import { LOG_LEVELS } from "./log.ts";

export const COMMON_FLAGS = {
  "socket-path": { value: "PATH", help: "The vhost-user socket to create" },
  "fd": {
    value: "N",
    range: [0, 2 ** 31 - 1],
    excludes: ["socket-path", "client"],
    help: "An inherited vhost-user socket, connected or listening",
  },
  "client": { help: "Connect to a monitor that listens on the socket, and reconnect" },
  "iommu": { help: "Serve guests behind a virtual IOMMU too" },
  "postcopy": { help: "Allow postcopy migration, which needs userfaultfd" },
  "xen": { excludes: ["iommu", "postcopy"], help: "Serve Xen guests too, by foreign and grant mappings" },
  "pidfile": { value: "PATH", help: "Write the process id here once the sockets are ready" },
  "log-level": { value: "LEVEL", choices: LOG_LEVELS, help: `${LOG_LEVELS.join(", ")} (default: RUST_LOG, or info)` },
  "trace": { help: "Log every vhost-user message, decoded" },
  "print-capabilities": { help: "Print the capabilities as JSON" },
} as const satisfies Flags;

/** The switches that mean nothing to a VDUSE device. */
export const SOCKET_SWITCHES = ["client", "iommu", "postcopy", "xen"] as const;

/** The flag of a back end that has the option `vduse`. */
export const VDUSE_FLAG = {
  value: "NAME",
  excludes: ["socket-path", "fd", ...SOCKET_SWITCHES],
  help: "Serve this host's own kernel, as the VDUSE device NAME, in place of a socket",
} as const satisfies Flag;

/** A program with several sockets may declare `--socket-path` and `--fd` as repeatable. */
export type CommonValues = Omit<FlagValues<typeof COMMON_FLAGS>, "socket-path" | "fd"> & {
  readonly "socket-path"?: string | string[];
  readonly fd?: number | number[];
  /** Without the option `vduse`, a flag of this name is the program's own. */
  readonly vduse?: unknown;
};
