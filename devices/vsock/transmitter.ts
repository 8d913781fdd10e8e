import { type BurstHandler, type Chain, ChainBatch, GuestError, type Queue } from "../../mod.ts";
import type { Flow, FlowAddress, FlowTable } from "./flow.ts";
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
import type { Receiver } from "./receiver.ts";

const PACKETS_PER_CALL = 256;
const BYTES_PER_CALL = 2 ** 20;
/** A guest that has sent no more than this probably waits for an answer, so one interrupt can serve for both. */
const SMALL_BURST_BYTES = 1024;

const headerView = new DataView(new ArrayBuffer(HEADER_SIZE));

export interface TransmitterContext {
  readonly cid: number;
  readonly flows: FlowTable;
  readonly receiver: Receiver;
  /** While the memory for data that waits for the host is exhausted, no packet is taken. */
  readonly destinations: { readonly exhausted: boolean };
  /** Starts the connection that a REQUEST asks for. Returns `false` if it must be refused. */
  open(address: FlowAddress, request: Header): boolean;
  report(error: Error): void;
}

/**
 * Serves the guest's transmit queue. Consecutive data packets of one connection form a batch, which the flow gets in one
 * piece. Every buffer is given back before `onAvailable` returns, so a slow peer does not block the ring for the others.
 * Only at the limit on memory or on waiting resets does the whole ring wait.
 */
export class Transmitter implements BurstHandler {
  queue: Queue | undefined;
  readonly #context: TransmitterContext;
  readonly #header = new Header();
  readonly #batch = new ChainBatch();
  readonly #batchChains: Chain[] = [];
  #batchCount = 0;
  #batchFlow: Flow | undefined;

  constructor(context: TransmitterContext) {
    this.#context = context;
  }

  onAvailable(queue: Queue): void {
    const { receiver: { resetQuota }, destinations } = this.#context;
    let bytes = 0;
    try {
      for (let packets = 0; packets < PACKETS_PER_CALL && bytes < BYTES_PER_CALL; packets++) {
        // Any packet may need an RST, so none is taken while too many wait (virtio 1.4, 5.10.6.1 Virtqueue Flow Control).
        const chain = resetQuota.exhausted || destinations.exhausted ? undefined : queue.take();
        if (!chain) break;
        bytes += chain.readable;
        if (!this.#handle(chain)) queue.complete(chain);
      }
    } finally {
      this.#flushBatch(0);
    }
    if (bytes <= SMALL_BURST_BYTES) queue.delayInterrupt();
  }

  /** Returns whether the chain has joined the batch, which completes it later. */
  #handle(chain: Chain): boolean {
    const { cid, flows } = this.#context;
    const header = this.#header;
    if (chain.readable < HEADER_SIZE) return this.#drop(`it has only ${chain.readable} bytes`);
    chain.readInto(headerView);
    header.decode(headerView);
    if (header.srcCid !== cid) return this.#drop(`its source is CID ${header.srcCid} instead of ${cid}`);

    let flow = flows.find(header.srcPort, header.dstCid, header.dstPort);
    if (this.#batchFlow && (flow !== this.#batchFlow || !this.#extendsBatch(flow))) {
      this.#flushBatch(0);
      // Passing the batch on may have ended a connection.
      flow = flows.find(header.srcPort, header.dstCid, header.dstPort);
    }
    if (!flow || header.op === OP_REQUEST || header.type !== flow.type) {
      this.#handleUnknown(flow);
    } else if (header.op === OP_RST) {
      flow.detach();
    } else {
      flow.updateCredit(header);
      if (header.op === OP_RW) return this.#addToBatch(flow, chain);
      flow.receiveControl(header);
    }
    return false;
  }

  #extendsBatch(flow: Flow): boolean {
    const { op, type, len } = this.#header;
    return op === OP_RW && type === flow.type && flow.hasRoom(this.#batch.length + len);
  }

  /** Handles a packet that belongs to no connection. If a flow `old` has its address, the guest has forgotten that flow. */
  #handleUnknown(old: Flow | undefined): void {
    const { srcPort, dstCid, dstPort, type, op } = this.#header;
    const address = { guestPort: srcPort, peerCid: dstCid, peerPort: dstPort, type };
    old?.detach();
    if (op === OP_RST) return;
    const valid = op === OP_REQUEST && (type === TYPE_STREAM || type === TYPE_SEQPACKET);
    if (!valid || !this.#context.open(address, this.#header)) this.#context.receiver.queueReset(address);
  }

  #addToBatch(flow: Flow, chain: Chain): boolean {
    const { len, flags } = this.#header;
    if (len > chain.readable || !flow.hasRoom(this.#batch.length + len)) {
      this.#flushBatch(0);
      const reason = len > chain.readable ? `its buffer holds ${chain.readable}` : "it has no credit for them";
      flow.abort(new GuestError(`the guest sent ${len} bytes, but ${reason}`));
      return false;
    }
    this.#batchFlow = flow;
    this.#batch.add(chain, len);
    this.#batchChains[this.#batchCount++] = chain;
    if (flow.type === TYPE_SEQPACKET && flags & SEQ_EOM) this.#flushBatch(flags & (SEQ_EOM | SEQ_EOR));
    return true;
  }

  #flushBatch(boundary: number): void {
    try {
      this.#batchFlow?.receiveData(this.#batch, boundary);
    } finally {
      for (let i = 0; i < this.#batchCount; i++) this.queue!.complete(this.#batchChains[i]);
      this.#batchFlow = undefined;
      this.#batchCount = 0;
      this.#batch.clear();
    }
  }

  #drop(reason: string): false {
    this.#context.report(new GuestError(`Cannot use a packet: ${reason}`));
    return false;
  }
}
