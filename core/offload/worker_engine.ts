/** Rings that a Worker serves with the ordinary queue engine: the main thread's side. */
import { Fd } from "../../ffi/libc/fd.ts";
import type { HandedRing, RingContext, RingEngine, RunningRing } from "../device/ring_engine.ts";
import { GuestError, markAsThrownByProgram } from "../errors.ts";
import { type Command, TAG, type WorkerReply } from "./worker_messages.ts";

interface ActiveRing {
  readonly context: RingContext;
  readonly pendingErrors: Int32Array;
  readonly stopped: PromiseWithResolvers<number>;
}

/** Ring ids are unique across engines, because two engines may share a Worker. */
let lastId = 0;

/**
 * An engine whose rings are served by a Worker that calls {@link serveRings}. Put it among a device's `queues`. One engine
 * may serve any number of queues and devices. The Worker stays the caller's, to terminate once the servers have ended.
 */
export function workerEngine(worker: Worker): RingEngine {
  const rings = new Map<number, ActiveRing>();
  let failure: Error | undefined;

  worker.addEventListener("message", ({ data }: MessageEvent<WorkerReply | undefined>) => {
    const ring = data && rings.get(data[TAG]);
    if (!ring) return;
    if (data.type === "stopped") return ring.stopped.resolve(data.base);
    Atomics.sub(ring.pendingErrors, 0, 1);
    const error = new (data.origin === "guest" ? GuestError : Error)(data.message);
    if (data.origin === "program") markAsThrownByProgram(error);
    ring.context.report(error);
    if (data.fatal) ring.stopped.reject(error);
  });
  worker.addEventListener("error", (event) => {
    // An unhandled error in a Worker would end the whole process, and with it every other guest's devices.
    event.preventDefault();
    failure = markAsThrownByProgram(new Error(`The Worker has failed: ${event.message}`));
    for (const { context, stopped } of rings.values()) {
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
    const pendingErrors = new Int32Array(new SharedArrayBuffer(4));
    send({
      [TAG]: id,
      type: "start",
      pendingErrors,
      ring: { ...ring, ...files, kickFd: kick, callFd: call, errorFd: error },
    });
    fds.move();

    const stopped = Promise.withResolvers<number>();
    const abandon = () => send({ [TAG]: id, type: "abandon" });
    rings.set(id, { context, pendingErrors, stopped });
    context.signal.addEventListener("abort", abandon);
    stopped.promise.catch(() => {}).then(() => {
      rings.delete(id);
      context.signal.removeEventListener("abort", abandon);
    });
    return {
      stop() {
        send({ [TAG]: id, type: "stop" });
        return stopped.promise;
      },
    };
  }

  return { features: BigInt.asUintN(64, -1n), mapsXen: true, start };
}
