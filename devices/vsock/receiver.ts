import { type BurstHandler, type Chain, ChainBatch, GuestError, type Queue } from "../../mod.ts";
import type { Flow, FlowAddress } from "./flow.ts";
import { MAX_PENDING_RESETS, Quota } from "./limits.ts";
import { Header, HEADER_SIZE, OP_RST, OP_RW } from "./packet.ts";

/** The most that one connection delivers before the next has its turn. */
export const DELIVERY_BYTES = 256 * 1024;
const FLOWS_PER_CALL = 64;
/** Past this much in one call, other queues and guests come first. */
const BYTES_PER_CALL = DELIVERY_BYTES;

const headerView = new DataView(new ArrayBuffer(HEADER_SIZE));

/** The guest's receive queue. Connections with something to say wait in line for its buffers. */
export class Receiver implements BurstHandler {
  queue: Queue | undefined;
  readonly resetQuota: Quota;
  /** The room that {@link reserve} found. */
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

  /** Has `flow.deliver` called when its turn comes. */
  schedule(flow: Flow): void {
    this.queue?.wake();
    if (flow.inLine) return;
    flow.inLine = true;
    flow.previousInLine = this.#last;
    if (this.#last) this.#last.nextInLine = flow;
    else this.#first = flow;
    this.#last = flow;
  }

  /** A connection that has ended leaves the line, or a guest without buffers could make it grow for ever. */
  cancel(flow: Flow): void {
    if (!flow.inLine) return;
    const { previousInLine: previous, nextInLine: next } = flow;
    if (previous) previous.nextInLine = next;
    else this.#first = next;
    if (next) next.previousInLine = previous;
    else this.#last = previous;
    flow.inLine = false;
    flow.previousInLine = flow.nextInLine = undefined;
  }

  /** Sends a reset for a connection of which nothing is kept. */
  refuse({ guestPort, peerCid, peerPort, type }: FlowAddress): void {
    this.#resets.push({ guestPort, peerCid, peerPort, type });
    this.resetQuota.charge(1);
    this.queue?.wake();
  }

  /** The resets that wait for a buffer. */
  get refusals(): readonly FlowAddress[] {
    return this.#resets;
  }

  forgetRefusals(): void {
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
    for (let turns = 0; this.#first; turns++) {
      if (turns === FLOWS_PER_CALL || this.#deliveredBytes >= BYTES_PER_CALL) return this.queue?.wake();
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

  /** Returns `false` if the guest has no buffer for it. */
  sendControl(address: FlowAddress, op: number, flags: number, bufAlloc: number, fwdCnt: number): boolean {
    const chain = this.#take();
    if (!chain) return false;
    this.#address(address, op, bufAlloc, fwdCnt);
    this.#send(chain, 0, flags);
    return true;
  }

  /** Gathers buffers with {@link room} for up to `length` bytes of payload. Unless none is found, commit next. */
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
    this.#address(address, OP_RW, bufAlloc, fwdCnt);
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

  #address({ guestPort, peerCid, peerPort, type }: FlowAddress, op: number, bufAlloc: number, fwdCnt: number): void {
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
