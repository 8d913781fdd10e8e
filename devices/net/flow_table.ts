/** Chooses a receive queue for each frame (virtio 1.4, 5.1.9.5 Control Virtqueue, "Automatic receive steering"). */
import type { Queue } from "../../mod.ts";
import type { Burst } from "./burst.ts";
import { flowHash } from "./flow_hash.ts";
import type { PortFrame } from "./frame.ts";

export const MAX_FLOWS = 8192;
/** Flows whose hashes meet share a bucket. With one entry in each, two busy ones would keep moving each other. */
const BUCKET_SIZE = 4;

/** The pair of queues on which a guest last sent each flow. A new flow displaces the oldest in its bucket. */
export class FlowTable {
  /** The hash of each flow's replies, or 0, and its pair. A guest with one pair never needs them. */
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

  /** The one of `queues` for `frame`. A flow that is unknown, or whose pair is not among them, goes by its hash. */
  choose(queues: readonly Queue[], frame: PortFrame): Queue {
    const hash = flowHash(frame, false);
    const entries = this.#entries;
    const entry = entries === undefined || hash === 0 ? -1 : find(entries.hashes, hash);
    if (entry >= 0) {
      const pair = entries!.pairs[entry];
      // The first try is right unless a lower pair is disabled.
      for (let i = Math.min(pair, queues.length - 1); i >= 0; i--) if (queues[i].index === 2 * pair) return queues[i];
    }
    return queues[(hash >>> 16) % queues.length];
  }

  clear(): void {
    this.#entries = undefined;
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
