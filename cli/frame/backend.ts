/** What the author of a back end gives to the frame, and gets from it. */
import type * as root from "../../mod.ts";
import type { Server, SocketOptions } from "../../mod.ts";
import type { Flags, FlagValue } from "./flags.ts";
import type { Log } from "./log.ts";

// The root module exports these two. The tag keeps `deno doc --lint` from asking for them, and all their parts, here too.
/** @internal */
type Connection = root.Connection;
/** @internal */
type Device = root.Device;

/** Options of {@link runBackend}. It needs `name`, and exactly one of `device` and `start`. */
export interface BackendOptions<F extends Flags> {
  /** The program's name, for the help and for errors. */
  readonly name: string;
  /** What `--version` prints after the name. */
  readonly version?: string;
  /** The first line of the help. */
  readonly summary?: string;
  /** What may follow the name, one form each. By default the help shows one form, with all that is required. */
  readonly usage?: readonly string[];
  /** The last part of the help. */
  readonly example?: string;
  /** The program's own flags. Declare a common flag here to give it a letter or another line of help. */
  readonly flags?: F;
  /** The flags that may be given by position, in order. `["socket-path", "file"]` allows `NAME disk.sock disk.img`. */
  readonly positionals?: readonly (keyof NoInfer<F> & string | "socket-path")[];
  /**
   * What `--print-capabilities` prints as JSON, such as `{ type: "gpio" }`.
   * @default {}
   */
  readonly capabilities?: object;
  /**
   * Adds `--vduse NAME`, which serves the host's own kernel in place of a socket. Set it if the device has a `deviceId`
   * that Linux accepts for VDUSE: a block device, a network device or a file system.
   * @default false
   */
  readonly vduse?: boolean;
  /** A warning that is logged for each socket when the program starts with `--client`. */
  readonly clientWarning?: string;
  /**
   * The longest that the thread waits for a guest without running Deno's timers and I/O, from 1 to 1000. A longer wait
   * saves CPU time when requests are sparse. Raise it only if the device does not depend on those timers and that I/O.
   * @default 1
   */
  readonly maxBlockingWaitMs?: number;
  /** QEMU's arguments for the device, given the id of its chardev. With it, the log says how to attach a guest. */
  qemuDevice?(chardev: string): string;
  /** Creates the device for a front end that has just connected to the program's one socket. */
  device?(flags: BackendFlags<F>, connection: Connection): Device;
  /**
   * Sets the program up, and calls {@link Backend.serve} for each socket. What it throws ends the program, with status 2
   * for a {@link UsageError} and 1 for any other error.
   */
  start?(flags: BackendFlags<F>, backend: Backend): void | Promise<void>;
}

/** The values of a program's own flags, and of the common flags that say how it is served. */
export type BackendFlags<F> =
  & { readonly [Name in keyof F]: FlagValue<F[Name]> }
  & Omit<
    Readonly<{ "socket-path"?: string; fd?: number; client: boolean; iommu: boolean; postcopy: boolean }>,
    keyof F
  >;

/** One socket of a back end. With none of `socketPath`, `fd` and `vduse`, it is the one that the command line names. */
export interface BackendSocket {
  /** The socket to create, or with `--client` to connect to. */
  readonly socketPath?: string;
  /** An inherited socket. */
  readonly fd?: number;
  /** The name of a VDUSE device, in place of a socket. */
  readonly vduse?: string;
  /**
   * The id of its chardev in the logged arguments for QEMU. The sockets of one guest need different ids.
   * @default "vhost"
   */
  readonly chardevId?: string;
  /** Replaces the program's `qemuDevice` for this socket. */
  qemuDevice?(chardev: string): string;
}

/**
 * The running program. It ends on SIGTERM or SIGINT, on {@link Backend.stop}, or when all its servers have finished. Its
 * servers and resources are then disposed of, the last one first.
 */
export interface Backend {
  /**
   * Serves one socket, and returns the server. Call it before `start` is over.
   *
   * @param createServer Passes `options` on to `serve`, or to a device library's function such as `serveCan`. They hold
   * the socket, the common flags and the callbacks that log. `log` is the socket's own log.
   */
  serve<S extends Server>(createServer: (options: SocketOptions, log: Log) => S, socket?: BackendSocket): S;
  /** The sockets PATH0, PATH1 and so on for `--socket-path PATH`, as rust-vmm's programs name them even if there is one. `--fd` and `--vduse` give only one. */
  numberedSockets(count: number): BackendSocket[];
  /** Returns `resource`, and disposes of it when the program ends or fails to start. */
  use<R extends Disposable | AsyncDisposable>(resource: R): R;
  /**
   * Calls `task` once `start` is over and the pidfile is written. The task may run for as long as the program does. If it
   * throws or rejects, the program ends with that error.
   */
  onReady(task: () => void | Promise<void>): void;
  /** The log whose lines carry the name `source`, by default the program's name. */
  log(source?: string): Log;
  /** Writes one line to standard output. Unlike `console.log`, it does not hold up the guests if nobody reads it. */
  print(line: string): void;
  /** Ends the program with status 0, as SIGTERM does. */
  stop(): void;
}
