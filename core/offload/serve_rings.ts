/** Rings that a Worker serves with the ordinary queue engine: the Worker's side. */
import { Fd } from "../../ffi/fd.ts";
import type { BurstHandler, RequestHandler } from "../backend/device.ts";
import type { HandedRing } from "../backend/ring_engine.ts";
import { Session } from "../backend/session.ts";
import { GuestError, toError } from "../errors.ts";
import { mapShared, Region } from "../memory/region.ts";
import { VHOST_USER_F_PROTOCOL_FEATURES } from "../protocol/features.ts";
import { VHOST_VRING_F_LOG } from "../protocol/payloads.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import { type Notice, type Order, TAG } from "./worker_engine.ts";

/** A guest can cause errors faster than the main thread reports them. Past this many for a ring, they are only counted. */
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
  const sessions = new Map<number, Session>();

  async function obey(id: number, order: Order): Promise<void> {
    if ("start" in order) return void sessions.set(id, startRing(order.start, handlerFor, reporter(id, order.unread)));
    const session = sessions.get(id);
    if (!session) return;
    const base = "stop" in order ? await session.vrings.at(-1)!.stop() : 0;
    // An order to abandon may overtake one to stop.
    if (!sessions.delete(id)) return;
    await session[Symbol.asyncDispose]();
    port.postMessage({ [TAG]: id, base } satisfies Notice);
  }

  function reporter(id: number, unread: Int32Array): (error: Error) => void {
    let dropped = 0;
    return (error) => {
      if (Atomics.load(unread, 0) >= MAX_UNREAD_ERRORS) return void dropped++;
      Atomics.add(unread, 0, 1);
      tell(id, error, false, dropped > 0 ? ` (and ${dropped} errors before it were dropped)` : "");
      dropped = 0;
    };
  }

  function tell(id: number, error: Error, fatal: boolean, remark = ""): void {
    port.postMessage(
      { [TAG]: id, error: error.message + remark, guestsFault: error instanceof GuestError, fatal } satisfies Notice,
    );
  }

  port.addEventListener("message", ({ data }: MessageEvent<Order | undefined>) => {
    const id = data?.[TAG];
    if (id !== undefined) obey(id, data!).catch((error) => tell(id, toError(error), true));
  });
}

/** A session of one ring, set up as a front end would. Guest addresses stand in for the front end's own. */
function startRing(
  ring: HandedRing,
  handlerFor: Parameters<typeof serveRings>[0],
  report: (error: Error) => void,
): Session {
  using fds = new DisposableStack();
  const own = (fd: number | undefined) => fd === undefined ? undefined : fds.use(new Fd(fd));
  const [kick, call, error] = [ring.kickFd, ring.callFd, ring.errorFd].map(own);
  for (const file of [...ring.memory, ring.log]) own(file?.fd);
  const pass = (fd: Fd | undefined) => fd && new Fd(fd.release());

  const { index, features, log, stopTimeoutMs } = ring;
  const queues = new Array(index + 1).fill(handlerFor({ index, features }));
  const createDevice = () => ({ queues, features, stopTimeoutMs, maxQueueSize: MAX_RING_SIZE });
  const session = new Session({ createDevice, features: {}, poll: false, report, hangUp() {} });
  using undo = new DisposableStack();
  undo.defer(() => void session[Symbol.asyncDispose]());
  session.setFeatures(features | VHOST_USER_F_PROTOCOL_FEATURES);
  const regions = ring.memory.map(({ fd, offset, size, guestAddress }) => {
    const address = BigInt(guestAddress);
    return undo.use(
      new Region({ guestAddress: address, userAddress: address, size: BigInt(size), offset: BigInt(offset) }, fd),
    );
  });
  session.installRegions(regions, true);
  if (log) session.log.replace(mapShared(log.fd, { offset: BigInt(log.offset), size: BigInt(log.size) }));

  const vring = session.vring(index);
  const [descriptors, available, used] = [ring.descriptors, ring.driver, ring.device].map(BigInt);
  vring.setSize(ring.size);
  vring.setBase(ring.base);
  vring.setAddresses({ index, flags: VHOST_VRING_F_LOG, descriptors, available, used, log: used });
  vring.error.replace(pass(error));
  vring.setCall(pass(call));
  vring.setEnabled(true);
  vring.setKick(pass(kick));
  undo.move();
  return session;
}
