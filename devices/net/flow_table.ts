/** Chooses a receive queue for each frame (virtio 1.4, 5.1.9.5 Control Virtqueue, "Automatic receive steering"). */
import type { Queue } from "../../mod.ts";
import type { Burst } from "./burst.ts";
import { flowHash } from "./flow_hash.ts";
import type { PortFrame } from "./frame.ts";

export const MAX_FLOWS = 8192;
/** Flows whose hashes collide share a bucket. If it had only one entry, two busy flows would keep evicting each other. */
const BUCKET_SIZE = 4;

/** The pair of queues on which a guest last sent each flow. A new flow evicts the oldest in its bucket. */
export class FlowTable {
  /** Each entry has the hash of a flow's replies, or 0 if it is free, and the flow's pair. They are allocated at first use. */
  #entries: { hashes: Int32Array; pairs: Uint8Array } | undefined;

  /** Notes that the guest has sent `frames` on `pair`. */
  learn(frames: Burst, pair: number): void {
    const { hashes, pairs } = this.#entries ??= { hashes: new Int32Array(MAX_FLOWS), pairs: new Uint8Array(MAX_FLOWS) };
    for (let i = 0; i < frames.length; i++) {
      const hash = flowHash(frames.at(i), true);
      if (hash === 0) continue;
      let entry = find(hashes, hash);
      if (entry < 0) {
        for (entry = bucketOf(hash) + BUCKET_SIZE - 1; entry % BUCKET_SIZE > 0; entry--) {
          hashes[entry] = hashes[entry - 1];
          pairs[entry] = pairs[entry - 1];
        }
        hashes[entry] = hash;
      }
      pairs[entry] = pair;
    }
  }

  /** Chooses one of `queues` for `frame`. If its flow is unknown, or the flow's pair is not among them, the hash decides. */
  choose(queues: readonly Queue[], frame: PortFrame): Queue {
    const hash = flowHash(frame, false);
    const entries = this.#entries;
    const entry = entries === undefined || hash === 0 ? -1 : find(entries.hashes, hash);
    if (entry >= 0) {
      const pair = entries!.pairs[entry];
      // The first queue that this looks at is the right one, unless a lower pair is disabled.
      for (let i = Math.min(pair, queues.length - 1); i >= 0; i--) if (queues[i].index === 2 * pair) return queues[i];
    }
    return queues[(hash >>> 16) % queues.length];
  }

  /** The arrays are kept, because a guest can reset its device as often as it likes. */
  clear(): void {
    this.#entries?.hashes.fill(0);
  }
}

function bucketOf(hash: number): number {
  return hash & MAX_FLOWS - BUCKET_SIZE;
}

function find(hashes: Int32Array, hash: number): number {
  const first = bucketOf(hash);
  for (let entry = first; entry < first + BUCKET_SIZE; entry++) if (hashes[entry] === hash) return entry;
  return -1;
}
