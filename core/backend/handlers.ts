/** What each request does to a session. A request that is not here is left to the device's hooks. */
import { Fd } from "../../ffi/fd.ts";
import { AF_UNIX, getSocketOption, SO_DOMAIN } from "../../ffi/socket.ts";
import type { Incoming } from "../channel.ts";
import { ProtocolError, toError } from "../errors.ts";
import { checkMemoryLimits, MAX_REGIONS } from "../memory/guest_memory.ts";
import { mapShared, Region } from "../memory/region.ts";
import { VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_RING_PACKED } from "../protocol/features.ts";
import { VHOST_USER_NEED_REPLY } from "../protocol/header.ts";
import {
  inflightArea,
  memoryTable,
  NO_FD,
  type RegionDescription,
  singleRegion,
  STATE_LOAD,
  STATE_PHASE_STOPPED,
  STATE_SAVE,
  VHOST_IOTLB_INVALIDATE,
  VHOST_IOTLB_UPDATE,
} from "../protocol/payloads.ts";
import type { PayloadOf, ReplyOf, RequestName, REQUESTS } from "../protocol/requests.ts";
import type { RingSettings } from "./ring_settings.ts";
import type { Session } from "./session.ts";
import { StateTransfer } from "./state_transfer.ts";

/** The log of 2^48 bytes of guest addresses. No more of a larger one is mapped. */
const MAX_LOG_BYTES = 2n ** 33n;

/** A reply that the table of requests does not describe, or that carries fds. */
export class Reply {
  constructor(readonly payload: Uint8Array, readonly fds: readonly number[] = []) {}
}

/** A sound request that is not granted. The front end is told so, and only if it cannot be told is it hung up on. */
export class Refusal extends ProtocolError {}

type Result<N extends RequestName> = ReplyOf<typeof REQUESTS[N]> | Reply;
type Handlers = {
  readonly [N in RequestName]?: (
    session: Session,
    value: PayloadOf<typeof REQUESTS[N]>,
    message: Incoming,
  ) => Result<N> | Promise<Result<N>>;
};

export const HANDLERS: Handlers = {
  GET_FEATURES: (session) => session.offer.features,
  SET_FEATURES: (session, features) => session.setFeatures(features),
  GET_PROTOCOL_FEATURES(session) {
    session.beginNegotiation();
    return session.offer.protocolFeatures;
  },
  SET_PROTOCOL_FEATURES(session, features) {
    session.beginNegotiation();
    session.protocolFeatures = features & session.offer.protocolFeatures;
  },
  GET_QUEUE_NUM: (session) => BigInt(session.vrings.length),
  SET_OWNER: (session) => session.setOwner(),
  async RESET_OWNER(session) {
    for (const vring of session.vrings) vring.setEnabled(false);
    await Promise.all(session.vrings.map((vring) => vring.quiesce()));
  },
  RESET_DEVICE: (session) => session.reset(),
  // QEMU sets the bits in its own order and sends 0 on a mere pause, so no status has any effect.
  SET_STATUS(session, status) {
    session.status = status & 0xffn;
  },
  GET_STATUS: (session) => session.status,

  GET_CONFIG({ device }, { offset, flags, bytes }) {
    // QEMU may ask for more than there is, and needs exactly the size that it asked for.
    bytes.fill(0).set(device.config?.subarray(offset, offset + bytes.length) ?? []);
    return { offset, flags, bytes };
  },
  // Front ends disagree on what the flags mean, so they are ignored.
  async SET_CONFIG({ device }, { offset, bytes }) {
    if (!device.onConfigWrite) throw new Refusal("the configuration space is read-only");
    const inside = bytes.subarray(0, Math.max(0, (device.config?.length ?? 0) - offset));
    if (inside.length === 0) throw new Refusal(`there is nothing at offset ${offset}`);
    try {
      await device.onConfigWrite(offset, inside);
    } catch (cause) {
      throw new Refusal(toError(cause).message, { cause });
    }
  },

  GET_MAX_MEM_SLOTS: () => BigInt(MAX_REGIONS),
  SET_MEM_TABLE(session, regions, message) {
    const ours = addRegions(session, regions, message, true);
    return ours && new Reply(memoryTable.encode(ours));
  },
  ADD_MEM_REG(session, region, message) {
    // Known addresses may come with other memory, so even a repeat is mapped.
    if (session.memory.named(region)) session.repeatsRegions = true;
    const ours = addRegions(session, [region], message, false);
    return ours && new Reply(singleRegion.encode(ours[0]));
  },
  // Some front ends send an fd with this. It is closed with the message.
  REM_MEM_REG(session, region) {
    if (session.repeatsRegions && !session.memory.named(region)) return;
    session.memory.remove(region);
    session.memoryChanged();
  },
  IOTLB_MSG(session, message) {
    if (!(session.offer.features & VIRTIO_F_ACCESS_PLATFORM)) throw new Refusal("ACCESS_PLATFORM is not on offer");
    const invalidates = message.type === VHOST_IOTLB_INVALIDATE;
    if (invalidates) session.iotlb.invalidate(message);
    else if (message.type === VHOST_IOTLB_UPDATE) session.iotlb.update(message);
    else throw new ProtocolError(`type ${message.type} is neither an update nor an invalidation`);
    for (const vring of session.vrings) vring.iotlbChanged(invalidates);
  },

  SET_VRING_NUM(session, { index, num }, message) {
    const vring = session.vring(index);
    // A front end that cannot be told of the refusal must not get a ring of the old size.
    vring.setSize(num);
    // libkrun sets up the rings that the driver does not use too, with size 0.
    if (num === 0 && !(message.flags & VHOST_USER_NEED_REPLY)) return;
    const fault = vring.sizeFault();
    if (fault) throw new Refusal(`queue ${index} cannot run, as ${fault}`);
  },
  SET_VRING_ADDR: (session, addresses) => session.vring(addresses.index).setAddresses(addresses),
  SET_VRING_BASE: (session, { index, num }) => session.vring(index).setBase(num),
  async GET_VRING_BASE(session, { index }) {
    const num = await session.vring(index).stop();
    // QEMU passes on no invalidations while the device is stopped.
    if (session.suspended) session.iotlb.clear();
    return { index, num };
  },
  SET_VRING_KICK(session, { index, hasFd }, message) {
    session.vring(index).setKick(optionalFd(message, hasFd));
    session.backendChannel.resume();
  },
  SET_VRING_CALL: (session, { index, hasFd }, message) => session.vring(index).setCall(optionalFd(message, hasFd)),
  SET_VRING_ERR: (session, { index, hasFd }, message) => session.vring(index).error.replace(optionalFd(message, hasFd)),
  async SET_VRING_ENABLE(session, { index, num }) {
    if (num > 1) throw new ProtocolError(`${num} is neither 0 nor 1`);
    session.vring(index).setEnabled(num === 1);
    if (num === 0) await session.vring(index).quiesce();
  },

  SET_BACKEND_REQ_FD(session, _, message) {
    message.expectFds(1);
    if (getSocketOption(message.fds[0].raw, SO_DOMAIN) !== AF_UNIX) throw new ProtocolError("it is not a Unix socket");
    session.backendChannel.replace(message.takeFd());
  },

  GET_INFLIGHT_FD(session, shape, message) {
    expectNoDriver(session);
    const [description, fd] = session.inflight.create(shape, (session.features & VIRTIO_F_RING_PACKED) !== 0n);
    // The message is disposed of after its reply has gone out, and the fd with it.
    message.fds.push(fd);
    return new Reply(inflightArea.encode(description), [fd.raw]);
  },
  SET_INFLIGHT_FD(session, description, message) {
    expectNoDriver(session);
    using fd = message.takeFd();
    session.inflight.use(description, fd);
  },

  SET_LOG_BASE(session, { size, offset }, message) {
    using fd = optionalFd(message, size > 0n || message.fds.length > 0);
    const mapping = size > 0n
      ? mapShared(fd!.raw, { offset, size: size < MAX_LOG_BYTES ? size : MAX_LOG_BYTES })
      : undefined;
    session.log.replace(mapping, mapping && session.keepsFiles ? new Fd(fd!.release()) : undefined, Number(offset));
    // rust-vmm's front end needs all 16 bytes back, and QEMU takes any reply.
    return message.payload;
  },
  // Signalling the log is optional, and no front end waits for it.
  SET_LOG_FD() {},

  POSTCOPY_ADVISE: ({ postcopy }) => new Reply(new Uint8Array(), [postcopy.advise()]),
  POSTCOPY_LISTEN({ postcopy, memory }) {
    if (memory.regions.length > 0) throw new Refusal("memory is mapped already");
    postcopy.listen();
  },
  POSTCOPY_END: ({ postcopy }) => postcopy[Symbol.dispose](),

  SET_DEVICE_STATE_FD(session, { direction, phase }, message) {
    if (direction !== STATE_SAVE && direction !== STATE_LOAD) throw new Refusal(`direction ${direction} is unknown`);
    if (phase !== STATE_PHASE_STOPPED) throw new Refusal(`phase ${phase} is unknown`);
    expectSuspended(session);
    session.stateTransfer?.[Symbol.dispose]();
    session.stateTransfer = new StateTransfer(
      session.device,
      session.vrings,
      message.takeFd(),
      direction === STATE_SAVE,
    );
    return NO_FD;
  },
  async CHECK_DEVICE_STATE({ stateTransfer }) {
    if (!stateTransfer) throw new Refusal("no state has been transferred");
    const cause = await stateTransfer.outcome();
    if (cause) throw new Refusal(cause.message, { cause });
    return 0n;
  },
};

const CHANGE_ALL_RINGS = new Set<RequestName>(
  ["SET_FEATURES", "RESET_OWNER", "RESET_DEVICE", "SET_MEM_TABLE", "ADD_MEM_REG", "REM_MEM_REG", "SET_LOG_BASE"],
);

/** The rings that no engine may be working on during a request. */
export function ringsChangedBy(session: Session, name: RequestName, payload: unknown): readonly RingSettings[] {
  if (CHANGE_ALL_RINGS.has(name)) return session.vrings;
  if (name.endsWith("_INFLIGHT_FD")) return session.vrings;
  if (!name.includes("_VRING_")) return [];
  const vring = session.vring((payload as { index: number }).index);
  return vring.running && (name === "SET_VRING_NUM" || name === "SET_VRING_BASE") ? session.vrings : [vring];
}

function optionalFd(message: Incoming, hasFd: boolean): Fd | undefined {
  message.expectFds(hasFd ? 1 : 0);
  return message.fds.pop();
}

function expectSuspended(session: Session): void {
  if (!session.suspended) throw new Refusal("a queue is still started");
}

/** cloud-hypervisor resets a device by disabling its rings, and brings the inflight region as it starts it again. */
function expectNoDriver(session: Session): void {
  const running = session.vrings.filter((vring) => vring.running);
  if (running.length > 0 && !running.some((vring) => vring.enabled)) session.dropOldDriver();
  expectSuspended(session);
}

/** In postcopy, returns the regions with our own addresses, for the front end to confirm. */
function addRegions(
  session: Session,
  descriptions: readonly RegionDescription[],
  message: Incoming,
  replacesTable: boolean,
): RegionDescription[] | undefined {
  message.expectFds(descriptions.length);
  checkMemoryLimits(descriptions.map(({ size }) => ({ size: Number(size) })));
  using stack = new DisposableStack();
  const regions = descriptions.map((description, i) => stack.use(new Region(description, message.fds[i].raw)));
  if (session.keepsFiles) { for (const region of regions) region.file = message.fds.shift(); }
  const { postcopy } = session;
  if (postcopy.listening) postcopy.stage(regions, replacesTable);
  else session.installRegions(regions, replacesTable);
  stack.move();
  if (!postcopy.listening) return undefined;
  return descriptions.map((description, i) => ({ ...description, userAddress: BigInt(regions[i].mapping.address) }));
}
