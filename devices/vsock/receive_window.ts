/**
 * How much a guest's socket can still receive.
 *
 * Credit counts bytes (virtio 1.4, 5.10.6.3 Buffer Space Management). Recent Linux also counts unread packets, and resets
 * the connection when their overhead, 576 to 1024 bytes each, exceeds the socket's buffer. See
 * virtio_transport_inc_rx_pkt() in net/vmw_vsock/virtio_transport_common.c.
 *
 * Credit already bounds the packets that fill a receive buffer. Each delivery may end with one that does not, so this
 * bounds the unread deliveries. At the bound, the next message waits. A stream must not, since its reader may be waiting
 * for more bytes (SO_RCVLOWAT), so it goes on in packets so small that Linux appends them to the one before.
 */
import { FIRST_CREDIT_REQUEST_MS, LONGEST_CREDIT_REQUEST_MS, WINDOW_BYTES_PER_DELIVERY } from "./limits.ts";
import { creditLeft, type Header, MAX_PAYLOAD, TYPE_STREAM } from "./packet.ts";

/** Linux copies a stream's packet of up to this size into the last one in its queue. */
const GOOD_COPY_LEN = 128;
/** A guest that counts overhead could receive nothing with a smaller buffer than this, so such a guest does not. */
const LEAST_OVERHEAD = 576;

export class ReceiveWindow {
  /** What the guest last said of its buffer. */
  bufAlloc = 0;
  fwdCnt = 0;
  /** The count of bytes that it has been given. */
  sent = 0;
  readonly #stream: boolean;
  #midMessage = false;
  /**
   * Deliveries are counted in batches of half the bound, and only the current batch and the one before may be unread.
   * That takes three numbers however large the guest says its buffer is.
   */
  #batchDeliveries = 0;
  #batchBytes = 0;
  #previousBatchBytes = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #delayMs = FIRST_CREDIT_REQUEST_MS;

  constructor(type: number) {
    this.#stream = type === TYPE_STREAM;
  }

  update({ bufAlloc, fwdCnt }: Header): void {
    this.bufAlloc = bufAlloc;
    this.fwdCnt = fwdCnt;
  }

  get credit(): number {
    return creditLeft(this.bufAlloc, this.sent, this.fwdCnt);
  }

  get unread(): number {
    return this.sent - this.fwdCnt >>> 0;
  }

  get #atBound(): boolean {
    return this.unread > this.#previousBatchBytes + this.#batchBytes && this.bufAlloc >= LEAST_OVERHEAD;
  }

  /** Whether the next message must wait until the guest has read others. It can read only those that are complete. */
  get blocked(): boolean {
    return !this.#stream && !this.#midMessage && this.#atBound;
  }

  /** The most payload for each packet of the next delivery. */
  get maxPayload(): number {
    return this.#stream && this.#atBound ? GOOD_COPY_LEN : MAX_PAYLOAD;
  }

  /** Counts a delivery of `length` bytes, in packets of at most {@link maxPayload}. */
  record(length: number, boundary: number): void {
    const appended = this.#stream && (length <= GOOD_COPY_LEN || this.#atBound);
    this.sent = this.sent + length | 0;
    this.#batchBytes += length;
    if (appended) return;
    this.#midMessage = boundary === 0;
    this.#delayMs = FIRST_CREDIT_REQUEST_MS;
    const batchSize = Math.floor(this.bufAlloc / (2 * WINDOW_BYTES_PER_DELIVERY));
    if (++this.#batchDeliveries < batchSize) return;
    // A buffer too small for two batches gets one delivery at a time.
    this.#previousBatchBytes = batchSize > 0 ? this.#batchBytes : 0;
    this.#batchDeliveries = this.#batchBytes = 0;
  }

  /**
   * Calls `request` after a while if the window is still {@link blocked}. Linux reports each message that is read, but
   * a driver need not say anything while its peer has credit left.
   */
  requestCreditLater(request: () => void): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.#delayMs = Math.min(2 * this.#delayMs, LONGEST_CREDIT_REQUEST_MS);
      if (this.blocked) request();
    }, this.#delayMs);
  }

  close(): void {
    clearTimeout(this.#timer);
  }
}
