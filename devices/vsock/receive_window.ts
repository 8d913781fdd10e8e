/**
 * How much a guest's socket can still receive.
 *
 * Credit counts bytes (virtio 1.4, 5.10.6.3 Buffer Space Management). Recent Linux also counts unread packets, and resets
 * the connection when their overhead, 576 to 1024 bytes each, exceeds the socket's buffer. See
 * virtio_transport_inc_rx_pkt() in net/vmw_vsock/virtio_transport_common.c.
 *
 * A delivery is the packets that a flow sends in one go. All but its last fill their receive buffers, and credit already
 * limits the number of such full packets. So it is enough to limit the number of unread deliveries.
 *
 * At that limit, the next message waits. A stream must not wait, since its reader may need more bytes before it reads any
 * (SO_RCVLOWAT). It goes on in packets so small that Linux appends each to the one before.
 */
import { FIRST_CREDIT_REQUEST_MS, LONGEST_CREDIT_REQUEST_MS, WINDOW_BYTES_PER_DELIVERY } from "./limits.ts";
import { creditLeft, type Header, MAX_PAYLOAD, TYPE_STREAM } from "./packet.ts";

/** Linux copies a stream's packet of up to this size into the last one in its queue. */
const GOOD_COPY_LEN = 128;
/** The least that Linux counts for a packet. A guest with a smaller buffer cannot be counting, or it could receive nothing. */
const LEAST_OVERHEAD = 576;

export class ReceiveWindow {
  /** The `buf_alloc` and `fwd_cnt` of the guest's last packet. */
  bufAlloc = 0;
  fwdCnt = 0;
  /** How many bytes the guest has been sent. */
  sent = 0;
  readonly #stream: boolean;
  #midMessage = false;
  /**
   * Deliveries are counted in batches of half the limit, and only the current batch and the one before may be unread.
   * That takes three numbers, where a list of deliveries would grow with the buffer size that the guest claims.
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

  get #atLimit(): boolean {
    return this.unread > this.#previousBatchBytes + this.#batchBytes && this.bufAlloc >= LEAST_OVERHEAD;
  }

  /** Whether the next message must wait until the guest has read others. A message that has begun is always finished. */
  get blocked(): boolean {
    return !this.#stream && !this.#midMessage && this.#atLimit;
  }

  /** The most payload for each packet of the next delivery. */
  get maxPayload(): number {
    return this.#stream && this.#atLimit ? GOOD_COPY_LEN : MAX_PAYLOAD;
  }

  /** Counts a delivery of `length` bytes, in packets of at most {@link maxPayload}. */
  record(length: number, boundary: number): void {
    const appended = this.#stream && (length <= GOOD_COPY_LEN || this.#atLimit);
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
