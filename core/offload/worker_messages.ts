/** The messages between `workerEngine`, on the main thread, and `serveRings`, in the Worker. */
import type { HandedRing } from "../device/ring_engine.ts";

/** Each message has its ring's id under this key, which tells it from the program's own messages on the same port. */
export const TAG = "vhostkit.ring";

/** To the Worker. "stop" waits for the requests in flight, and "abandon" does not. Both are answered with "stopped". */
export type Command =
  & { [TAG]: number }
  & (
    // The Worker owns the ring's fds. `pendingErrors` is a shared count of errors that were sent and not yet received.
    | { type: "start"; ring: HandedRing; pendingErrors: Int32Array }
    | { type: "stop" }
    | { type: "abandon" }
  );

/** Who caused an error. A message carries only text, and this lets the main thread report it as it would its own. */
export type ErrorOrigin = "guest" | "program" | "library";

/** To the main thread. After a fatal error, no "stopped" follows. */
export type WorkerReply =
  & { [TAG]: number }
  & ({ type: "stopped"; base: number } | { type: "error"; message: string; origin: ErrorOrigin; fatal: boolean });
