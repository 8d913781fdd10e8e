/** Rings that a Worker serves with the ordinary queue engine: the main thread's side. */
import { Fd } from "../../ffi/libc/fd.ts";
import type { HandedRing, RingContext, RingEngine, RunningRing } from "../device/ring_engine.ts";
import { GuestError } from "../errors.ts";

/** The key of our messages. The Worker's own may use the same port. */
export const TAG = "vhostkit.ring";

/** The Worker owns the fds of a ring that it is sent. `unread` is shared, and counts its errors that are on their way. */
export type Command =
  & { [TAG]: number }
  & ({ start: HandedRing; unread: Int32Array } | { stop: true } | { abandon: true });
export type WorkerReply =
  & { [TAG]: number }
  & ({ base: number } | { error: string; guestsFault: boolean; fatal: boolean });

interface Run {
  readonly context: RingContext;
  readonly unread: Int32Array;
  readonly stopped: PromiseWithResolvers<number>;
}

/** Counts across engines, in case two share a Worker. */
let lastId = 0;

/**
 * An engine whose rings are served by a Worker that calls {@link serveRings}. Put it among a device's `queues`. One engine
 * may serve any number of queues and devices. The Worker stays the caller's, to terminate once the servers have ended.
 */
export function workerEngine(worker: Worker): RingEngine {
  const runs = new Map<number, Run>();
  let failure: Error | undefined;

  worker.addEventListener("message", ({ data }: MessageEvent<WorkerReply | undefined>) => {
    const run = data && runs.get(data[TAG]);
    if (!run) return;
    if ("base" in data) return run.stopped.resolve(data.base);
    Atomics.sub(run.unread, 0, 1);
    const error = new (data.guestsFault ? GuestError : Error)(data.error);
    run.context.report(error);
    if (data.fatal) run.stopped.reject(error);
  });
  worker.addEventListener("error", (event) => {
    // Otherwise it would end the process, with its other guests.
    event.preventDefault();
    failure = new Error(`The Worker has failed: ${event.message}`);
    for (const { context, stopped } of runs.values()) {
      context.report(failure);
      stopped.reject(failure);
    }
  });

  function start(ring: HandedRing, context: RingContext): RunningRing {
    if (failure) throw failure;
    const id = ++lastId;
    const send = (command: Command) => worker.postMessage(command);
    using fds = new DisposableStack();
    const copy = (fd: number) => fds.use(Fd.duplicate(fd)).raw;
    const { memory, log, kickFd, callFd, errorFd } = ring;
    const [kick, call, error] = [kickFd, callFd, errorFd].map((fd) => fd === undefined ? fd : copy(fd));
    const files = {
      memory: memory.map((part) => ({ ...part, fd: copy(part.fd) })),
      log: log && { ...log, fd: copy(log.fd) },
    };
    const unread = new Int32Array(new SharedArrayBuffer(4));
    send({ [TAG]: id, unread, start: { ...ring, ...files, kickFd: kick, callFd: call, errorFd: error } });
    fds.move();

    const stopped = Promise.withResolvers<number>();
    const abandon = () => send({ [TAG]: id, abandon: true });
    runs.set(id, { context, unread, stopped });
    context.signal.addEventListener("abort", abandon);
    stopped.promise.catch(() => {}).then(() => {
      runs.delete(id);
      context.signal.removeEventListener("abort", abandon);
    });
    return {
      stop() {
        send({ [TAG]: id, stop: true });
        return stopped.promise;
      },
    };
  }

  return { features: BigInt.asUintN(64, -1n), start };
}
