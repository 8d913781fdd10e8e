/** Monitors use a network back end in different ways, and no message says which. This tells from what they send. */
import {
  type Message,
  VHOST_USER_PROTOCOL_F_CONFIG,
  VHOST_USER_PROTOCOL_F_RARP,
  VIRTIO_F_RING_PACKED,
} from "../../mod.ts";

/** A packed ring's first position, with its wrap counter. Some front ends send 0 for it. */
const PACKED_START = 0x8000;

export class FrontEndProfile {
  /**
   * The front end is a network device in its own right, as QEMU's `virtio-net-pci` is: it asks for RARP frames, and has
   * its own configuration space and control queue.
   */
  emulatesNic = false;
  /** How many queues the front end has, if it has shown that. QEMU sends each one's call fd before any features. */
  queueCount: number | undefined;
  /** The first driver on this connection was running before the connection began, as after a restart of the back end. */
  resumesDriver = false;
  #hasSetFeatures = false;
  #hasReadConfig = false;
  /** The rings that have been given a position. Only the first counts, since later ones follow a pause. */
  readonly #positioned = new Set<number>();

  /** Takes note of a message that core has accepted. */
  see({ name, payload }: Message, features: bigint): void {
    const view = new DataView(payload.buffer, payload.byteOffset, payload.length);
    if (name === "SET_PROTOCOL_FEATURES") {
      const accepted = view.getBigUint64(0, true) & (VHOST_USER_PROTOCOL_F_RARP | VHOST_USER_PROTOCOL_F_CONFIG);
      this.emulatesNic = accepted === VHOST_USER_PROTOCOL_F_RARP;
      // A device that is plugged in on a socket that stayed open begins here.
      this.queueCount = undefined;
      this.#hasSetFeatures = false;
    } else if (name === "SET_FEATURES") {
      this.#hasSetFeatures = true;
    } else if (name === "GET_CONFIG") {
      this.#hasReadConfig = true;
    } else if (name === "SET_VRING_CALL" && !this.#hasSetFeatures) {
      this.queueCount = Math.max(this.queueCount ?? 0, view.getUint8(0) + 1);
    } else if (name === "SET_VRING_BASE") {
      this.#seeBase(view.getUint32(0, true), view.getUint16(4, true), (features & VIRTIO_F_RING_PACKED) !== 0n);
    }
  }

  #seeBase(index: number, base: number, packed: boolean): void {
    if (this.#positioned.has(index)) return;
    this.#positioned.add(index);
    // A front end cannot learn where a killed back end left a packed ring, and may send its start again. But a new driver
    // reads the configuration space first.
    this.resumesDriver ||= packed ? (base & ~PACKED_START) !== 0 || !this.#hasReadConfig : base !== 0;
  }
}
