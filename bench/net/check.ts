import assert from "node:assert/strict";
import { Driver, VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { sleep } from "../compare.ts";

const NET_HEADER = 12;
const FRAMES = 100;
/** DPDK notices a new guest, or the loss of one, on a thread of its own. */
const SETTLE_MS = 300;

/** The load generator only counts its frames. So first, frames of known contents go from one socket to the other. */
export async function checkFrames(sockets: readonly string[], frameBytes: number, packed: boolean): Promise<void> {
  {
    const options = { queueCount: 2, features: packed ? VIRTIO_F_RING_PACKED : 0n };
    await using from = await Driver.attach(sockets[0], options);
    await using to = await Driver.attach(sockets[1], options);
    const packets = Array.from({ length: FRAMES }, () => {
      const packet = crypto.getRandomValues(new Uint8Array(NET_HEADER + frameBytes)).fill(0, 0, NET_HEADER);
      packet.set([2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0], NET_HEADER);
      return packet;
    });
    const arrivals = Promise.all(packets.map(() => to.queues[0].request([], 2048)));
    await sleep(SETTLE_MS);
    await Promise.all(packets.map((packet) => from.queues[1].request([packet])));
    const frames = (list: Uint8Array[]) => list.map((packet) => packet.slice(NET_HEADER));
    assert.deepEqual(frames(await arrivals), frames(packets));
  }
  await sleep(SETTLE_MS);
}
