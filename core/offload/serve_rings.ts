/** Rings that a Worker serves with the ordinary queue engine: the Worker's side. */
import { Fd } from "../../ffi/libc/fd.ts";
import type { BurstHandler, RequestHandler } from "../device/device.ts";
import { Lifecycle } from "../device/lifecycle.ts";
import type { HandedRing } from "../device/ring_engine.ts";
import { reportBroken, Signal } from "../device/signals.ts";
import { GuestError, isThrownByProgram, toError } from "../errors.ts";
import { mapShared } from "../memory/region.ts";
import { openRegion } from "../memory/xen_region.ts";
import { xenFields } from "../protocol/xen.ts";
import { type Command, type ErrorOrigin, TAG, type WorkerReply } from "./worker_messages.ts";

/**
 * A guest can cause errors faster than the main thread reports them. While this many of a ring's errors are waiting,
 * further ones are only counted.
 */
const MAX_UNREAD_ERRORS = 256;

/**
 * In a Worker, serves the rings that {@link workerEngine} hands over. Call it before the Worker's first `await`.
 *
 * @param handlerFor Gives the handler, at each start of a ring. That is also after each pause and change of memory. A burst
 * handler must not keep requests that it cannot finish, since it is not told of a stop.
 */
export function serveRings(
  handlerFor: (ring: Pick<HandedRing, "index" | "features">) => RequestHandler | BurstHandler,
): void {
  const port = globalThis as unknown as Worker;
  if (!port.postMessage) throw new TypeError("Cannot serve rings: this is not a Worker");
  const rings = new Map<number, WorkerRing>();

  async function execute(id: number, command: Command): Promise<void> {
    if (command.type === "start") {
      return void rings.set(id, startRing(command.ring, handlerFor, reporter(id, command.pendingErrors)));
    }
    const ring = rings.get(id);
    if (!ring) return;
    const base = command.type === "stop" ? await ring.stop() : 0;
    // An "abandon" command may have closed the ring while "stop" was waiting.
    if (!rings.delete(id)) return;
    await ring.close();
    port.postMessage({ [TAG]: id, type: "stopped", base } satisfies WorkerReply);
  }

  function reporter(id: number, pendingErrors: Int32Array): (error: Error) => void {
    let dropped = 0;
    return (error) => {
      if (Atomics.load(pendingErrors, 0) >= MAX_UNREAD_ERRORS) return void dropped++;
      Atomics.add(pendingErrors, 0, 1);
      sendError(id, error, false, dropped > 0 ? ` (and ${dropped} errors before it were dropped)` : "");
      dropped = 0;
    };
  }

  function sendError(id: number, error: Error, fatal: boolean, remark = ""): void {
    port.postMessage(
      {
        [TAG]: id,
        type: "error",
        message: error.message + remark,
        origin: originOf(error),
        fatal,
      } satisfies WorkerReply,
    );
  }

  port.addEventListener("message", ({ data }: MessageEvent<Command | undefined>) => {
    const id = data?.[TAG];
    if (id !== undefined) execute(id, data!).catch((error) => sendError(id, toError(error), true));
  });
}

function originOf(error: Error): ErrorOrigin {
  if (error instanceof GuestError) return "guest";
  return isProgramBug(error) ? "program" : "library";
}

function isProgramBug(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  return isThrownByProgram(error) || error instanceof TypeError || isProgramBug(error.cause);
}

interface WorkerRing {
  /** Finishes the requests in flight, and returns the ring's base. */
  stop(): Promise<number>;
  close(): Promise<void>;
}

/** Drives the life cycle of a device that has only this ring. Takes over the ring's fds, even if it throws. */
function startRing(
  ring: HandedRing,
  handlerFor: Parameters<typeof serveRings>[0],
  report: (error: Error) => void,
): WorkerRing {
  using fds = new DisposableStack();
  const own = (fd: number | undefined) => fd === undefined ? undefined : fds.use(new Fd(fd));
  const [kickFd, callFd, errorFd] = [ring.kickFd, ring.callFd, ring.errorFd].map(own);
  for (const file of [...ring.memory, ring.log]) own(file?.fd);
  const transfer = (fd: Fd | undefined) => fd && new Fd(fd.release());

  const { index, features, log, stopTimeoutMs, size, base, descriptors, driver, device } = ring;
  const queues = new Array(index + 1).fill(handlerFor({ index, features }));
  const transport = { busyPoll: false, report, notifyConfigChange() {}, close() {} };
  const lifecycle = new Lifecycle(() => ({ queues, stopTimeoutMs, maxQueueSize: ring.maxQueueSize }), transport);
  const { memory, virtqueues: { [index]: virtqueue } } = lifecycle;
  const [call, error] = [new Signal(), new Signal()];
  const close = () => lifecycle.close(() => [call, error].forEach((signal) => signal[Symbol.dispose]()));
  using undo = new DisposableStack();
  undo.defer(close);

  lifecycle.setFeatures(features);
  memory.xen = ring.memory.some(({ xen }) => xen);
  memory.replace(ring.memory.map(({ fd, offset, size, guestAddress, xen }) => {
    const address = BigInt(guestAddress);
    const description = { guestAddress: address, userAddress: address, size: BigInt(size), offset: BigInt(offset) };
    return undo.use(openRegion({ ...description, ...xen && xenFields(xen) }, fd));
  }));
  if (log) lifecycle.log.replace(mapShared(log.fd, { offset: BigInt(log.offset), size: BigInt(log.size) }));
  call.replace(transfer(callFd));
  error.replace(transfer(errorFd));
  virtqueue.setKick(transfer(kickFd));
  virtqueue.enable();
  const location = { descriptors, driver, device, space: memory, logAddress: "physical" } as const;
  try {
    virtqueue.start({ size, base, kept: [], location, buffers: memory, call, error });
  } catch (cause) {
    reportBroken(index, cause, error, report);
  }
  undo.move();
  // Only the base goes back to the main thread, so no request can be carried over to the next start.
  return { stop: async () => (await virtqueue.stop(false))?.base ?? base, close };
}
