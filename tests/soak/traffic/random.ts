import { randomBytes, randomInt } from "node:crypto";
import { VIRTIO_F_EVENT_IDX, VIRTIO_F_INDIRECT_DESC, VIRTIO_F_RING_PACKED } from "../../../mod.ts";

export { randomInt };
export const noise = (length) => new Uint8Array(randomBytes(length));

/** Any mix of the features of a ring. */
export function ringFeatures() {
  return [VIRTIO_F_EVENT_IDX, VIRTIO_F_INDIRECT_DESC, VIRTIO_F_RING_PACKED]
    .reduce((all, feature) => randomInt(2) ? all | feature : all, 0n);
}
