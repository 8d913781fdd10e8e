import { Driver, type DriverOptions, type GuestBuffer, type Span, VIRTIO_F_EVENT_IDX } from "../../../mod.ts";
import * as P from "../packet.ts";

const NONE: readonly never[] = [];
const NO_PAYLOAD = new Uint8Array();

export interface WireOptions extends DriverOptions {
  /** The payload that each receive buffer holds. Linux's hold 4 KiB. */
  rxPayloadSize?: number;
  /** Whether a packet's header and its payload get a descriptor each, as under Linux. */
  splitsPackets?: boolean;
  /** Whether to post receive buffers from the start. */
  receiving?: boolean;
  /** Called before any buffer is allocated. */
  prepare?(driver: Driver): Promise<void> | void;
}

/** A transmit buffer, with all that it needs to be sent without allocating. */
interface Slot {
  readonly bytes: Uint8Array;
  readonly view: DataView;
  readonly whole: readonly [{ address: number; length: number }];
  readonly split: readonly [Span, { address: number; length: number }];
  readonly onUsed: () => void;
}

/** The lower half of a guest's vsock driver: it sends and receives packets, and knows nothing of connections. */
export class VsockWire implements AsyncDisposable {
  readonly driver: Driver;
  readonly cid: number;
  /** Gets each packet. Both arguments are only valid during the call. */
  onPacket: (header: P.Header, payload: Uint8Array) => void = () => {};
  readonly #options: WireOptions;
  readonly #header = new P.Header();
  #receiving = false;
  /** For each receive buffer that is not on the ring, a function that posts it. */
  #unposted: (() => void)[] = [];
  #freeSlots: Slot[] = [];
  /** Packets that wait for room on the ring. */
  #waiting: Uint8Array[] = [];
  #nextCompletion: PromiseWithResolvers<void> | undefined;

  private constructor(driver: Driver, cid: number, options: WireOptions) {
    this.driver = driver;
    this.cid = cid;
    this.#options = options;
    this.#setUp();
  }

  static async attach(socket: string | number, options: WireOptions = {}): Promise<VsockWire> {
    const features = options.features ?? (VIRTIO_F_EVENT_IDX | P.VIRTIO_VSOCK_F_SEQPACKET);
    await using stack = new AsyncDisposableStack();
    const driver = stack.use(await Driver.attach(socket, { queueCount: 2, ...options, features }));
    const config = P.virtio_vsock_config.decode(await driver.frontend.readConfig(0, P.virtio_vsock_config.size));
    await options.prepare?.(driver);
    stack.move();
    return new VsockWire(driver, Number(config.guest_cid), options);
  }

  get #slotCount(): number {
    return this.driver.queues[P.TX_QUEUE].size >> Number(this.#options.splitsPackets === true);
  }

  #setUp(): void {
    const [rx] = this.driver.queues;
    const rxSize = P.HEADER_SIZE + (this.#options.rxPayloadSize ?? 4096);
    this.#waiting = [];
    this.#unposted = Array.from({ length: rx.size }, () => this.#rxBuffer(this.driver.allocate(rxSize)));
    this.#freeSlots = Array.from(
      { length: this.#slotCount },
      () => this.#txSlot(this.driver.allocate(P.HEADER_SIZE + P.MAX_PAYLOAD)),
    );
    this.receiving = this.#options.receiving ?? true;
  }

  #rxBuffer(buffer: GuestBuffer): () => void {
    const queue = this.driver.queues[P.RX_QUEUE];
    const view = new DataView(buffer.bytes.buffer, buffer.bytes.byteOffset, P.HEADER_SIZE);
    const spans = [buffer];
    const post = () => {
      // Linux clears the header, and vhost-device-vsock counts on that.
      for (let at = 0; at < P.HEADER_SIZE; at += 4) view.setUint32(at, 0);
      queue.add(NONE, spans, onUsed);
    };
    const onUsed = (length: number) => {
      this.#header.decode(view);
      const end = P.HEADER_SIZE + this.#header.len;
      if (end > length) throw new RangeError(`A packet of ${end} bytes came in a buffer with ${length} used`);
      this.onPacket(this.#header, buffer.bytes.subarray(P.HEADER_SIZE, end));
      if (this.#receiving) post();
      else this.#unposted.push(post);
    };
    return post;
  }

  /** While this is false, receive buffers do not go back on the ring, as in a guest that is too busy. */
  set receiving(receiving: boolean) {
    this.#receiving = receiving;
    if (!receiving) return;
    for (const post of this.#unposted.splice(0)) post();
    this.driver.queues[P.RX_QUEUE].kick();
  }

  #txSlot({ address, bytes }: GuestBuffer): Slot {
    const slot: Slot = {
      bytes,
      view: new DataView(bytes.buffer, bytes.byteOffset, P.HEADER_SIZE),
      whole: [{ address, length: 0 }],
      split: [{ address, length: P.HEADER_SIZE }, { address: address + P.HEADER_SIZE, length: 0 }],
      onUsed: () => {
        this.#nextCompletion?.resolve();
        this.#nextCompletion = undefined;
        const packet = this.#waiting.shift();
        if (!packet) return void this.#freeSlots.push(slot);
        bytes.set(packet);
        this.#submit(slot, packet.length);
      },
    };
    return slot;
  }

  /** How many packets the back end has not taken yet. */
  get unsent(): number {
    return this.#waiting.length + this.#slotCount - this.#freeSlots.length;
  }

  /** Whether a packet would have to wait for the ring. */
  get full(): boolean {
    return this.#freeSlots.length === 0;
  }

  /** Resolves when the back end next takes a packet. */
  nextCompletion(): Promise<void> {
    return (this.#nextCompletion ??= Promise.withResolvers()).promise;
  }

  /** Sends `header` as it is, whatever its `len` says. */
  send(header: P.Header, payload: Uint8Array = NO_PAYLOAD): void {
    const length = P.HEADER_SIZE + payload.length;
    const slot = this.#freeSlots.pop();
    const bytes = slot?.bytes ?? new Uint8Array(length);
    header.encode(slot?.view ?? new DataView(bytes.buffer));
    bytes.set(payload, P.HEADER_SIZE);
    if (slot) this.#submit(slot, length);
    else this.#waiting.push(bytes);
  }

  #submit(slot: Slot, length: number): void {
    const queue = this.driver.queues[P.TX_QUEUE];
    slot.whole[0].length = length;
    slot.split[1].length = length - P.HEADER_SIZE;
    queue.add(this.#options.splitsPackets && length > P.HEADER_SIZE ? slot.split : slot.whole, NONE, slot.onUsed);
    queue.kick();
  }

  async reboot(): Promise<void> {
    await this.driver.reboot();
    this.#setUp();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.driver[Symbol.asyncDispose]();
  }
}
