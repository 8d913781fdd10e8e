import { type ChainBatch, GuestError } from "../../mod.ts";
import { type Header, OP_CREDIT_REQUEST, OP_CREDIT_UPDATE, OP_REQUEST, OP_RESPONSE } from "./packet.ts";

/** Names a connection, from the point of view of one guest. */
export interface FlowAddress {
  readonly guestPort: number;
  readonly peerCid: number;
  readonly peerPort: number;
  readonly type: number;
}

/** The control packets that a flow can have waiting for a receive buffer. Each one's bit is `1 << op`. */
export const Pending = {
  REQUEST: 1 << OP_REQUEST,
  RESPONSE: 1 << OP_RESPONSE,
  CREDIT_UPDATE: 1 << OP_CREDIT_UPDATE,
  CREDIT_REQUEST: 1 << OP_CREDIT_REQUEST,
} as const;

/** The error to report when the back end resets a connection of the guest `cid`. */
export function resetError(cid: number, { guestPort, peerCid, peerPort }: FlowAddress, cause: Error): Error {
  const Class = cause instanceof GuestError ? GuestError : Error;
  const name = `${cid}:${guestPort} to ${peerCid}:${peerPort}`;
  return new Class(`The connection from ${name} is reset: ${cause.message}`, { cause });
}

/** One guest's end of a connection. Its peer is on the host or in a sibling. */
export abstract class Flow implements FlowAddress {
  readonly guestPort: number;
  readonly peerCid: number;
  readonly peerPort: number;
  readonly type: number;
  /** Only {@link FlowTable} uses this. */
  nextInBucket: Flow | undefined;
  /** Only the receiver uses these three, for its list of flows that have something to deliver. */
  previousScheduled: Flow | undefined;
  nextScheduled: Flow | undefined;
  scheduled = false;

  constructor({ guestPort, peerCid, peerPort, type }: FlowAddress) {
    this.guestPort = guestPort;
    this.peerCid = peerCid;
    this.peerPort = peerPort;
    this.type = type;
  }

  /** Records how much the guest can receive, which every packet from it says. */
  abstract updateCredit(header: Header): void;
  /** Handles a packet from the guest other than RW, REQUEST or RST. */
  abstract receiveControl(header: Header): void;
  /** Whether the guest may send this many more bytes. */
  abstract hasRoom(length: number): boolean;
  /**
   * Takes all of `data`, which is only valid during the call.
   *
   * @param boundary The flags SEQ_EOM and SEQ_EOR if a message ends with `data`, and otherwise 0.
   */
  abstract receiveData(data: ChainBatch, boundary: number): void;
  /** Sends the guest a fair share of what waits for it. Returns `false` if the flow must be called again for the rest. */
  abstract deliver(): boolean;
  /** Reports `reason`, and resets the connection. */
  abstract abort(reason: Error): void;
  /** Ends the connection for the guest, which frees its ports. What it sent before still reaches the peer. */
  abstract detach(): void;
}

/** A guest's connections. A lookup allocates nothing. */
export class FlowTable {
  readonly #buckets = new Map<number, Flow>();
  /** The hash is seeded at random, so that a guest cannot choose ports that collide. */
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

  /** Does nothing if `flow` is not in the table. */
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
