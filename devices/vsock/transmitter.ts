import { type BurstHandler, type Chain, ChainBatch, GuestError, type Queue } from "../../mod.ts";
import type { Flow } from "./flow.ts";
import type { Guest } from "./guest.ts";
import {
  Header,
  HEADER_SIZE,
  OP_REQUEST,
  OP_RST,
  OP_RW,
  SEQ_EOM,
  SEQ_EOR,
  TYPE_SEQPACKET,
  TYPE_STREAM,
} from "./packet.ts";

const PACKETS_PER_CALL = 256;
const BYTES_PER_CALL = 2 ** 20;
/** After so little the guest waits for an answer rather than for its buffers, and the answer should wake it first. */
const SMALL_BURST_BYTES = 1024;

const headerView = new DataView(new ArrayBuffer(HEADER_SIZE));

/**
 * The guest's transmit queue. Data packets in a row for one connection form a run, which reaches the peer in one piece.
 * No buffer is held past a call, so a slow peer never keeps the ring from other connections.
 */
export class Transmitter implements BurstHandler {
  queue: Queue | undefined;
  readonly #guest: Guest;
  readonly #header = new Header();
  readonly #run = new ChainBatch();
  readonly #runChains: Chain[] = [];
  #runCount = 0;
  #runFlow: Flow | undefined;

  constructor(guest: Guest) {
    this.#guest = guest;
  }

  onAvailable(queue: Queue): void {
    let bytes = 0;
    try {
      for (let packets = 0; packets < PACKETS_PER_CALL && bytes < BYTES_PER_CALL; packets++) {
        const chain = this.#guest.congested ? undefined : queue.take();
        if (!chain) break;
        bytes += chain.readable;
        if (!this.#handle(chain)) queue.complete(chain);
      }
    } finally {
      this.#endRun(0);
    }
    if (bytes <= SMALL_BURST_BYTES) queue.delayInterrupt();
  }

  /** Returns whether the chain has joined the run. */
  #handle(chain: Chain): boolean {
    const guest = this.#guest;
    const header = this.#header;
    if (chain.readable < HEADER_SIZE) return this.#drop(`it has only ${chain.readable} bytes`);
    chain.readInto(headerView);
    header.decode(headerView);
    if (header.srcCid !== guest.cid) return this.#drop(`its source is CID ${header.srcCid} instead of ${guest.cid}`);

    let flow = guest.flows.find(header.srcPort, header.dstCid, header.dstPort);
    if (this.#runFlow && (flow !== this.#runFlow || !this.#extendsRun(flow))) {
      this.#endRun(0);
      // That may have ended a connection.
      flow = guest.flows.find(header.srcPort, header.dstCid, header.dstPort);
    }
    if (!flow || header.op === OP_REQUEST || header.type !== flow.type) {
      this.#handleStranger(flow);
    } else if (header.op === OP_RST) {
      flow.detach();
    } else {
      flow.noteCredit(header);
      if (header.op === OP_RW) return this.#joinRun(flow, chain);
      flow.receiveControl(header);
    }
    return false;
  }

  #extendsRun(flow: Flow): boolean {
    const { op, type, len } = this.#header;
    return op === OP_RW && type === flow.type && flow.hasRoom(this.#run.length + len);
  }

  /** A packet that belongs to no connection. If `old` has its address, the guest has forgotten that one. */
  #handleStranger(old: Flow | undefined): void {
    const { srcPort, dstCid, dstPort, type, op } = this.#header;
    const address = { guestPort: srcPort, peerCid: dstCid, peerPort: dstPort, type };
    old?.detach();
    if (op === OP_RST) return;
    const valid = op === OP_REQUEST && (type === TYPE_STREAM || type === TYPE_SEQPACKET);
    if (!valid || !this.#guest.open(address, this.#header)) this.#guest.receiver.refuse(address);
  }

  #joinRun(flow: Flow, chain: Chain): boolean {
    const { len, flags } = this.#header;
    if (len > chain.readable || !flow.hasRoom(this.#run.length + len)) {
      this.#endRun(0);
      const reason = len > chain.readable ? `its buffer holds ${chain.readable}` : "it has no credit for them";
      flow.abort(new GuestError(`the guest sent ${len} bytes, but ${reason}`));
      return false;
    }
    this.#runFlow = flow;
    this.#run.add(chain, len);
    this.#runChains[this.#runCount++] = chain;
    if (flow.type === TYPE_SEQPACKET && flags & SEQ_EOM) this.#endRun(flags & (SEQ_EOM | SEQ_EOR));
    return true;
  }

  #endRun(boundary: number): void {
    try {
      this.#runFlow?.receiveData(this.#run, boundary);
    } finally {
      for (let i = 0; i < this.#runCount; i++) this.queue!.complete(this.#runChains[i]);
      this.#runFlow = undefined;
      this.#runCount = 0;
      this.#run.clear();
    }
  }

  #drop(reason: string): false {
    this.#guest.report(new GuestError(`Cannot use a packet: ${reason}`));
    return false;
  }
}
