/** The flags that every back end takes. */
import type { Flags, FlagValues } from "./flags.ts";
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

/** A program with several sockets may declare `--socket-path` and `--fd` as repeatable. */
export type CommonValues = Omit<FlagValues<typeof COMMON_FLAGS>, "socket-path" | "fd"> & {
  readonly "socket-path"?: string | string[];
  readonly fd?: number | number[];
};
