import type { ChainBatch } from "../../mod.ts";
import type { Header } from "./packet.ts";

/** Names a connection, from the point of view of one guest. */
export interface FlowAddress {
  readonly guestPort: number;
  readonly peerCid: number;
  readonly peerPort: number;
  readonly type: number;
}

/** One guest's end of a connection, whose peer is on the host or in a sibling. */
export abstract class Flow implements FlowAddress {
  readonly guestPort: number;
  readonly peerCid: number;
  readonly peerPort: number;
  readonly type: number;
  /** Belongs to the table. */
  nextInBucket: Flow | undefined;
  /** These three belong to the receiver. */
  previousInLine: Flow | undefined;
  nextInLine: Flow | undefined;
  inLine = false;

  constructor({ guestPort, peerCid, peerPort, type }: FlowAddress) {
    this.guestPort = guestPort;
    this.peerCid = peerCid;
    this.peerPort = peerPort;
    this.type = type;
  }

  /** Every packet from the guest says how much it can receive. */
  abstract noteCredit(header: Header): void;
  /** A packet from the guest other than data, a request or a reset. */
  abstract receiveControl(header: Header): void;
  /** Whether the guest may send this many more bytes. */
  abstract hasRoom(length: number): boolean;
  /** Takes all of `data`, which is only valid during the call. */
  abstract receiveData(data: ChainBatch, boundary: number): void;
  /** Writes a fair share of what waits for the guest. Returns `false` if the guest's buffers ran out first. */
  abstract deliver(): boolean;
  /** Ends the connection over a fault. The guest gets a reset. */
  abstract abort(reason: Error): void;
  /** The guest has reset the connection, or is gone. What it sent before still reaches the peer. */
  abstract detach(): void;
}

/** A guest's connections. A lookup allocates nothing. */
export class FlowTable {
  readonly #buckets = new Map<number, Flow>();
  /** The guest chooses ports, and must not be able to choose collisions. */
  readonly #seeds = crypto.getRandomValues(new Int32Array(2)).map((seed) => seed | 1);

  #hash(guestPort: number, peerCid: number, peerPort: number): number {
    const mixed = Math.imul(peerPort ^ Math.imul(peerCid, this.#seeds[0]) >>> 1, this.#seeds[1]);
    return Math.imul(guestPort ^ mixed ^ mixed >>> 16, this.#seeds[0]) >>> 2;
  }

  find(guestPort: number, peerCid: number, peerPort: number): Flow | undefined {
    let flow = this.#buckets.get(this.#hash(guestPort, peerCid, peerPort));
    while (flow && (flow.guestPort !== guestPort || flow.peerPort !== peerPort || flow.peerCid !== peerCid)) {
      flow = flow.nextInBucket;
    }
    return flow;
  }

  add(flow: Flow): void {
    const hash = this.#hash(flow.guestPort, flow.peerCid, flow.peerPort);
    flow.nextInBucket = this.#buckets.get(hash);
    this.#buckets.set(hash, flow);
  }

  /** Harmless if `flow` is not in the table. */
  remove(flow: Flow): void {
    const hash = this.#hash(flow.guestPort, flow.peerCid, flow.peerPort);
    let before = this.#buckets.get(hash);
    if (before !== flow) {
      while (before && before.nextInBucket !== flow) before = before.nextInBucket;
      if (before) before.nextInBucket = flow.nextInBucket;
    } else if (flow.nextInBucket) {
      this.#buckets.set(hash, flow.nextInBucket);
    } else {
      this.#buckets.delete(hash);
    }
  }

  all(): Flow[] {
    const flows = [];
    for (const first of this.#buckets.values()) {
      for (let flow: Flow | undefined = first; flow; flow = flow.nextInBucket) flows.push(flow);
    }
    return flows;
  }
}
