/**
 * Monitors use a network back end in different ways, and no message says which way. This file infers it from what they send.
 *
 * It also tracks whether this back end has seen all of the driver's control commands:
 *
 * ```text
 * "unknown" ──GET_CONFIG──▶ "probing"
 * "unknown" or "probing" ──a ring's first position shows that it is in use──▶ "resumed"
 * any state ──a reset, or a loaded state──▶ "known"
 * ```
 */
import {
  le16,
  le32,
  le64,
  type Message,
  struct,
  u8,
  VHOST_USER_PROTOCOL_F_CONFIG,
  VHOST_USER_PROTOCOL_F_RARP,
  VIRTIO_F_RING_PACKED,
} from "../../mod.ts";

/** The payloads of vhost-user messages, as far as they matter here. */
const SetProtocolFeatures = struct({ features: le64 });
const SetVringCall = struct({ index: u8 });
const SetVringBase = struct({ index: le32, position: le16 });

/** The first position of a packed ring: index 0 with the wrap counter set. Some front ends send 0 instead. */
const PACKED_START = 0x8000;

type DriverHistory = "unknown" | "probing" | "resumed" | "known";

export class FrontEndProfile {
  /**
   * Whether the front end emulates the network device itself, as QEMU's `virtio-net-pci` does. Such a front end asks for
   * RARP frames, and has its own configuration space and control queue.
   */
  emulatesNic = false;
  /** How many queues the front end has, if that is known. QEMU sends each queue's call fd before it sets any features. */
  queueCount: number | undefined;
  #hasSetFeatures = false;
  #driver: DriverHistory = "unknown";
  /** The rings that have been given a position. Only a ring's first position counts, since later ones follow a pause. */
  readonly #positionedRings = new Set<number>();

  /** Whether the driver was running before this connection began, as it is after a restart of the back end. */
  get resumesDriver(): boolean {
    return this.#driver === "resumed";
  }

  /** The device has been reset or has loaded a state, so it no longer matters how the connection began. */
  markDriverKnown(): void {
    this.#driver = "known";
  }

  /** Takes note of a message that the back end has accepted. */
  observe({ name, payload }: Message, features: bigint): void {
    if (name === "SET_PROTOCOL_FEATURES") {
      const accepted = SetProtocolFeatures.decode(payload).features;
      this.emulatesNic = !!(accepted & VHOST_USER_PROTOCOL_F_RARP) && !(accepted & VHOST_USER_PROTOCOL_F_CONFIG);
      // When a new device is plugged in on a socket that stayed open, this is where it starts.
      this.queueCount = undefined;
      this.#hasSetFeatures = false;
    } else if (name === "SET_FEATURES") {
      this.#hasSetFeatures = true;
    } else if (name === "GET_CONFIG" && this.#driver === "unknown") {
      this.#driver = "probing";
    } else if (name === "SET_VRING_CALL" && !this.#hasSetFeatures) {
      this.queueCount = Math.max(this.queueCount ?? 0, SetVringCall.decode(payload).index + 1);
    } else if (name === "SET_VRING_BASE") {
      const { index, position } = SetVringBase.decode(payload);
      this.#observePosition(index, position, (features & VIRTIO_F_RING_PACKED) !== 0n);
    }
  }

  #observePosition(index: number, position: number, packed: boolean): void {
    if (this.#driver === "known" || this.#positionedRings.has(index)) return;
    this.#positionedRings.add(index);
    // A front end cannot learn where a killed back end left a packed ring, so it may send the first position again.
    // A new driver can be told apart because it reads the configuration space before it starts its rings.
    const inUse = packed ? (position & ~PACKED_START) !== 0 || this.#driver === "unknown" : position !== 0;
    if (inUse) this.#driver = "resumed";
  }
}
