import { le32, type Message, struct } from "../../mod.ts";
import { VIRTIO_BLK_F_CONFIG_WCE, VIRTIO_BLK_F_FLUSH } from "./protocol.ts";

const VringState = struct({ index: le32, num: le32 });
/** The bits of a packed ring's base that are set when it is new. */
const WRAP_COUNTERS = 0x80008000;

/**
 * Decides whether a write must be durable before it is completed (virtio 1.4, 5.2.6.2 Device Requirements: Device
 * Operation).
 *
 * A driver that has switched the cache off sends no flushes, and QEMU tells neither a restarted back end nor the target of
 * a migration about that. So a driver that is found running gets no cache until it shows that it knows of one.
 */
export class WriteCache {
  /** Whether the next write must be flushed. */
  writeThrough = true;
  #enabled: boolean;
  #features = 0n;
  /** What the driver takes the setting to be. It is "unread" until the front end has asked, and "read" until a ring starts. */
  #belief: "unread" | "read" | "known" | "unknown";

  /** @param incoming The guest is known to be migrating here. Its rings may happen to stand where new ones start. */
  constructor(enabled: boolean, incoming: boolean) {
    this.#belief = incoming ? "unknown" : "unread";
    this.#enabled = enabled;
  }

  /** The field `writeback` of the configuration space. */
  get writeback(): number {
    const cannotFlush = this.#has(VIRTIO_BLK_F_CONFIG_WCE) && !this.#has(VIRTIO_BLK_F_FLUSH);
    return Number(this.#enabled && !cannotFlush);
  }

  /** Whether the cache is on, and the driver is sure to know it. */
  get inUse(): boolean {
    return this.#enabled && (this.#belief === "known" || !this.#has(VIRTIO_BLK_F_CONFIG_WCE));
  }

  #has(feature: bigint): boolean {
    return (this.#features & feature) !== 0n;
  }

  #update(): void {
    this.writeThrough = !(this.inUse && this.#has(VIRTIO_BLK_F_FLUSH));
  }

  setFeatures(features: bigint): void {
    this.#features = features;
    this.#update();
  }

  /** The driver has chosen, here or before a migration that carried its choice along. */
  set(enabled: boolean): void {
    this.#enabled = enabled;
    this.#belief = "known";
    this.#update();
  }

  onMessage({ name, payload }: Message): void {
    if (name === "GET_CONFIG" && this.#belief === "unread") this.#belief = "read";
    if (name !== "SET_VRING_BASE" || this.#belief === "known" || payload.length < VringState.size) return;
    if (VringState.decode(payload).num & ~WRAP_COUNTERS) this.#belief = "unknown";
  }

  /** The first request has come, so every ring that will start has been seen. */
  onRequest(): void {
    if (this.#belief === "known" || this.#belief === "unknown") return;
    this.#belief = this.#belief === "read" ? "known" : "unknown";
    this.#update();
  }

  /** Firmware flushes without looking at the setting, so its flush says nothing about the driver that follows it. */
  onFlush(): void {
    if (this.#has(VIRTIO_BLK_F_CONFIG_WCE)) this.set(this.#enabled);
  }
}
