import { type BurstHandler, type Chain, ChainBatch, GuestError, type Queue } from "../../mod.ts";
import type { Flow, FlowAddress } from "./flow.ts";
import { MAX_PENDING_RESETS, Quota } from "./limits.ts";
import { Header, HEADER_SIZE, OP_RST, OP_RW } from "./packet.ts";

/** The most that one connection delivers before the next one is served. */
export const DELIVERY_BYTES = 256 * 1024;
const FLOWS_PER_CALL = 64;
/** After this much, `onAvailable` returns, so that other queues and guests are served. */
const BYTES_PER_CALL = DELIVERY_BYTES;

const headerView = new DataView(new ArrayBuffer(HEADER_SIZE));

/** Serves the guest's receive queue. Flows that have something to deliver get its buffers in round-robin order. */
export class Receiver implements BurstHandler {
  queue: Queue | undefined;
  /** Counts the {@link pendingResets}. */
  readonly resetQuota: Quota;
  /** The payload areas of the buffers that {@link reserve} took. */
  readonly room = new ChainBatch();
  readonly #report: (error: Error) => void;
  readonly #header = new Header();
  readonly #reserved: Chain[] = [];
  #reservedCount = 0;
  #deliveredBytes = 0;
  #resets: FlowAddress[] = [];
  #first: Flow | undefined;
  #last: Flow | undefined;

  constructor(guestCid: number, report: (error: Error) => void, onResetsDrained: () => void) {
    this.#header.dstCid = guestCid;
    this.#report = report;
    this.resetQuota = new Quota(MAX_PENDING_RESETS, onResetsDrained);
  }

  /** Has `flow.deliver` called once there is a buffer and the flows ahead of it have been served. */
  schedule(flow: Flow): void {
    this.queue?.wake();
    if (flow.scheduled) return;
    flow.scheduled = true;
    flow.previousScheduled = this.#last;
    if (this.#last) this.#last.nextScheduled = flow;
    else this.#first = flow;
    this.#last = flow;
  }

  /** Undoes {@link schedule}. A flow that ends must call this, or a guest without buffers could make the list grow for ever. */
  cancel(flow: Flow): void {
    if (!flow.scheduled) return;
    const { previousScheduled: previous, nextScheduled: next } = flow;
    if (previous) previous.nextScheduled = next;
    else this.#first = next;
    if (next) next.previousScheduled = previous;
    else this.#last = previous;
    flow.scheduled = false;
    flow.previousScheduled = flow.nextScheduled = undefined;
  }

  /** Sends an RST, once there is a buffer, for a connection that has no flow. */
  queueReset({ guestPort, peerCid, peerPort, type }: FlowAddress): void {
    this.#resets.push({ guestPort, peerCid, peerPort, type });
    this.resetQuota.charge(1);
    this.queue?.wake();
  }

  /** The resets that wait for a buffer. */
  get pendingResets(): readonly FlowAddress[] {
    return this.#resets;
  }

  dropPendingResets(): void {
    this.resetQuota.charge(-this.#resets.length);
    this.#resets = [];
  }

  onAvailable(): void {
    while (this.#resets.length > 0) {
      if (!this.sendControl(this.#resets[0], OP_RST, 0, 0, 0)) return;
      this.#resets.shift();
      this.resetQuota.charge(-1);
    }
    this.#deliveredBytes = 0;
    for (let served = 0; this.#first; served++) {
      if (served === FLOWS_PER_CALL || this.#deliveredBytes >= BYTES_PER_CALL) return this.queue?.wake();
      const flow = this.#first;
      if (!this.#hasBuffer()) return;
      this.cancel(flow);
      if (!flow.deliver()) this.schedule(flow);
    }
  }

  #hasBuffer(): boolean {
    const chain = this.#take();
    if (chain) this.queue!.putBack(chain);
    return chain !== undefined;
  }

  /** Sends a packet without payload. Returns `false` if the guest has no buffer for it. */
  sendControl(address: FlowAddress, op: number, flags: number, bufAlloc: number, fwdCnt: number): boolean {
    const chain = this.#take();
    if (!chain) return false;
    this.#fillHeader(address, op, bufAlloc, fwdCnt);
    this.#send(chain, 0, flags);
    return true;
  }

  /**
   * Takes buffers for up to `length` bytes of payload, and returns whether there was any. If so, the caller writes the
   * payload to {@link room} and then calls {@link commit}.
   */
  reserve(length: number, maxPayload: number): boolean {
    const { room } = this;
    room.clear();
    this.#reservedCount = 0;
    while (room.length < length) {
      const chain = this.#reservedCount === 0 ? this.#take() : this.queue!.take();
      if (!chain) break;
      if (chain.writable <= HEADER_SIZE) {
        this.queue!.putBack(chain);
        break;
      }
      chain.writeOffset = HEADER_SIZE;
      room.add(chain, Math.min(chain.writable, maxPayload, length - room.length));
      this.#reserved[this.#reservedCount++] = chain;
    }
    return this.#reservedCount > 0;
  }

  /** Sends a packet for each reserved buffer that was written to, and leaves the others on the ring. */
  commit(address: FlowAddress, boundary: number, bufAlloc: number, fwdCnt: number): void {
    let count = this.#reservedCount;
    while (count > 0 && this.#reserved[count - 1].writeOffset === HEADER_SIZE) {
      this.queue!.putBack(this.#reserved[--count]);
    }
    this.#fillHeader(address, OP_RW, bufAlloc, fwdCnt);
    for (let i = 0; i < count; i++) {
      const chain = this.#reserved[i];
      this.#send(chain, chain.writeOffset - HEADER_SIZE, i === count - 1 ? boundary : 0);
    }
  }

  #take(): Chain | undefined {
    for (let chain; (chain = this.queue?.take());) {
      if (chain.writable > HEADER_SIZE) return chain;
      this.#report(new GuestError(`Cannot use a receive buffer of ${chain.writable} bytes: it has no room for data`));
      this.queue!.complete(chain);
    }
  }

  #fillHeader({ guestPort, peerCid, peerPort, type }: FlowAddress, op: number, bufAlloc: number, fwdCnt: number): void {
    const header = this.#header;
    header.srcCid = peerCid;
    header.srcPort = peerPort;
    header.dstPort = guestPort;
    header.type = type;
    header.op = op;
    header.bufAlloc = bufAlloc;
    header.fwdCnt = fwdCnt;
  }

  #send(chain: Chain, length: number, flags: number): void {
    this.#header.len = length;
    this.#header.flags = flags;
    this.#header.encode(headerView);
    chain.writeOffset = 0;
    chain.write(headerView);
    this.queue!.complete(chain);
    this.#deliveredBytes += length;
  }
}
