/**
 * The program frame: {@link runBackend} turns a device into an executable with the flags, help, log, signals and exit
 * statuses that vhostkit's own back ends have. Importing has no side effect. Serving needs `--allow-ffi`.
 *
 * {@link Backend} and {@link Log} describe what the frame hands out. They are not for others to implement, and may gain
 * members.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export { UsageError } from "./args.ts";
export type { Backend, BackendFlags, BackendOptions, BackendSocket } from "./backend.ts";
export type { Flag, Flags, FlagValue } from "./flags.ts";
export type { Log, LogLevel } from "./log.ts";
export { runBackend } from "./run_backend.ts";
