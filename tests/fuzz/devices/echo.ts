import assert from "node:assert/strict";
import { type Queue, serve, VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_IN_ORDER } from "../../../mod.ts";
import { echo as copyBack } from "../../support/back_end.ts";
import { NOTHING } from "../../support/raw_client.ts";
import type { Serve } from "../support/scene.ts";

/** Fills each buffer to its very end, by the direct path where it can. */
function fill(queue: Queue): void {
  const buffers = queue.peek(8, true);
  for (let i = 0; i < buffers.count; i++) {
    new Uint8Array(buffers.view(i).buffer, buffers.view(i).byteOffset + buffers.offsets[i], buffers.lengths[i]).fill(7);
  }
  if (buffers.count > 0) return queue.consume(buffers.count);
  const request = queue.take();
  if (!request) return;
  request.write(new Uint8Array(Math.min(request.writable, 0x10000)).fill(7));
  queue.complete(request);
}

/** A device with all that core offers, for what no real one uses. */
export const echo: Serve = (scene) => {
  const { random } = scene;
  const socket = scene.socket();
  scene.use(serve({
    ...socket,
    enableFeatures: VIRTIO_F_ACCESS_PLATFORM | (random.oneIn(2) ? VIRTIO_F_IN_ORDER : 0n),
    onTrace() {},
    device: () => ({
      queues: [copyBack, { onAvailable: fill }],
      config: new Uint8Array(16),
      onConfigWrite() {},
      saveState: () => Uint8Array.of(1),
      loadState() {},
    }),
  }));
  return {
    ports: [{ path: socket.socketPath, queues: 2 }],
    answering: [0, 1],
    step([guest]) {
      const queue = random.below(2);
      guest.add(queue, queue === 0 ? random.bytes(random.below(300)) : NOTHING, random.below(300));
    },
    async probe([guest]) {
      const bytes = random.bytes(100);
      assert.deepEqual(await guest.ask(0, bytes, 100), bytes);
    },
  };
};
