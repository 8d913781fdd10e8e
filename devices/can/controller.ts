/** virtio 1.4, CAN Device. */
import { type Chain, type Connection, type Device, GuestError, type Queue } from "../../mod.ts";
import { type CanFrame, frameFault, MAX_FD_LENGTH } from "./frame.ts";
import { Inbox, type Link, type Medium, type Station } from "./medium.ts";
import { type ControllerState, decodeState, encodeState } from "./saved_state.ts";

const VIRTIO_CAN_F_CAN_CLASSIC = 1n << 0n;
const VIRTIO_CAN_F_CAN_FD = 1n << 1n;
const VIRTIO_CAN_F_RTR_FRAMES = 1n << 2n;
const VIRTIO_CAN_F_LATE_TX_ACK = 1n << 3n;
const VIRTIO_CAN_S_CTRL_BUSOFF = 1;
const VIRTIO_CAN_TX = 0x0001;
const VIRTIO_CAN_RX = 0x0101;
const VIRTIO_CAN_SET_CTRL_MODE_START = 0x0201;
const VIRTIO_CAN_SET_CTRL_MODE_STOP = 0x0202;
const VIRTIO_CAN_FLAGS_RTR = 0x2000;
const VIRTIO_CAN_FLAGS_FD = 0x4000;
const VIRTIO_CAN_FLAGS_EXTENDED = 0x8000;
const KNOWN_FLAGS = VIRTIO_CAN_FLAGS_RTR | VIRTIO_CAN_FLAGS_FD | VIRTIO_CAN_FLAGS_EXTENDED;
const VIRTIO_CAN_RESULT_OK = 0;
const VIRTIO_CAN_RESULT_NOT_OK = 1;
const HEADER_SIZE = 16;
const TX_QUEUE = 0;
const RX_QUEUE = 1;
/** How many frames are delivered, or refused, before other queues have their turn. A ring may hold 32,768. */
const FRAMES_PER_BURST = 64;

/** A guest's CAN controller. A frame is answered when the bus has taken it, so a busy bus just leaves it on the ring. */
export class Controller implements Station, Disposable {
  readonly report: (error: Error) => void;
  readonly #link: Link;
  readonly #inbox: Inbox;
  readonly #config = new Uint8Array(2);
  #connection: Connection | undefined;
  #started = false;
  /** How many more frames may be refused in this turn of the transmit queue. */
  #refusalsLeft = FRAMES_PER_BURST;
  /** The next frame to send. Its request is always the last one taken, and so can be put back. */
  #head: { frame: CanFrame; request: Chain } | undefined;
  /** Requests whose frames the bus has taken, each under a key of its own, since a chain is reused. */
  readonly #underWay = new Set<{ request: Chain }>();

  constructor(medium: Medium, report: (error: Error) => void) {
    this.report = report;
    this.#inbox = new Inbox(report);
    this.#link = medium(this);
  }

  createDevice(connection: Connection): Device {
    this.#connection = connection;
    return {
      features: VIRTIO_CAN_F_CAN_CLASSIC | VIRTIO_CAN_F_RTR_FRAMES | VIRTIO_CAN_F_LATE_TX_ACK
        | (this.#link.carriesFd ? VIRTIO_CAN_F_CAN_FD : 0n),
      config: this.#config,
      queues: [
        { onAvailable: () => this.#transmit() },
        { onAvailable: (queue) => this.#deliver(queue) },
        { onAvailable: (queue) => this.#control(queue) },
      ],
      onQueueDisable: ({ index }) => index === TX_QUEUE && this.#pause(),
      onReset: () => this.#reset(),
      onClose: () => {
        this.#reset();
        this.#connection = undefined;
      },
      saveState: () => encodeState(this.#save()),
      loadState: (bytes) => this.#load(decodeState(bytes)),
    };
  }

  /** The queues are stopped, so every frame to send has been answered or is back on the ring. */
  #save(): ControllerState {
    const busOff = this.#config[0] === VIRTIO_CAN_S_CTRL_BUSOFF;
    return { mode: this.#started ? "started" : busOff ? "bus-off" : "stopped", frames: this.#inbox.toArray() };
  }

  #load({ mode, frames }: ControllerState): void {
    this.#reset();
    this.#started = mode === "started";
    // The driver is told again, since a bus-off during the pause has not reached it.
    if (mode === "bus-off") this.#setStatus(VIRTIO_CAN_S_CTRL_BUSOFF);
    for (const frame of frames) this.#inbox.push(frame);
  }

  get wantsConfirmation(): boolean {
    return this.#has(VIRTIO_CAN_F_LATE_TX_ACK);
  }

  #has(feature: bigint): boolean {
    return ((this.#connection?.features ?? 0n) & feature) !== 0n;
  }

  #allows({ fd, rtr }: CanFrame): boolean {
    return fd
      ? this.#has(VIRTIO_CAN_F_CAN_FD)
      : this.#has(VIRTIO_CAN_F_CAN_CLASSIC) && (!rtr || this.#has(VIRTIO_CAN_F_RTR_FRAMES));
  }

  #transmit(): void {
    this.#refusalsLeft = FRAMES_PER_BURST;
    if (this.#started) this.#link.wake();
    else this.peek();
  }

  /** Linux stops a controller that bus-off has stopped already, so a repeated mode is no error. */
  #control(queue: Queue): void {
    const request = queue.take();
    if (!request) return;
    const mode = request.readable >= 2 ? request.readUint16() : undefined;
    const known = mode === VIRTIO_CAN_SET_CTRL_MODE_START || mode === VIRTIO_CAN_SET_CTRL_MODE_STOP;
    request.writeUint8(known ? VIRTIO_CAN_RESULT_OK : VIRTIO_CAN_RESULT_NOT_OK);
    if (mode === VIRTIO_CAN_SET_CTRL_MODE_STOP) this.#stop();
    // What was sent to a stopped controller must not go out after a START, so the answer waits until all of it has failed.
    if (known && !this.#started && !this.#refuseBurst()) {
      queue.putBack(request);
      return queue.wake();
    }
    if (mode === VIRTIO_CAN_SET_CTRL_MODE_START) {
      this.#started = true;
      this.#setStatus(0);
    }
    queue.complete(request);
  }

  /** Refuses some of the frames that wait for the stopped controller, and returns whether that was all of them. */
  #refuseBurst(): boolean {
    this.#transmit();
    return this.#refusalsLeft > 0;
  }

  #stop(): void {
    this.#started = false;
    this.#inbox.clear();
    this.#settleAll(false);
    const head = this.#head;
    this.#head = undefined;
    if (head) this.#answer(head.request, false);
    this.peek();
  }

  #reset(): void {
    // The ring may have a new driver by now, whose frames are none of the old one's business.
    this.#started = false;
    this.#inbox.clear();
    this.#config[0] = 0;
  }

  /** What the bus has cannot be called back, and will almost certainly go out. */
  #pause(): void {
    if (this.#head) this.#connection!.queues[TX_QUEUE].putBack(this.#head.request);
    this.#head = undefined;
    this.#settleAll(true);
  }

  #settleAll(sent: boolean): void {
    for (const { request } of this.#underWay) this.#answer(request, sent);
    this.#underWay.clear();
  }

  #setStatus(status: number): void {
    if (this.#config[0] === status) return;
    this.#config[0] = status;
    this.#connection?.notifyConfigChange();
  }

  /** The status stays until the driver starts again. Had it gone with the host's recovery, a driver could miss it. */
  busOff(): void {
    if (!this.#started) return;
    this.#stop();
    this.#setStatus(VIRTIO_CAN_S_CTRL_BUSOFF);
  }

  /**
   * Refuses the requests before the next good one. While the controller is stopped, that is all of them. After a burst of
   * refusals it finds no frame, and carries on in the queue's next turn.
   */
  peek(): CanFrame | undefined {
    const queue = this.#connection?.queues[TX_QUEUE];
    for (let request; !this.#head && this.#refusalsLeft > 0 && (request = queue?.take());) {
      const frame = this.#started ? this.#readFrame(request) : undefined;
      if (typeof frame === "string") this.report(new GuestError(`Cannot send a frame: ${frame}`));
      if (typeof frame === "object") this.#head = { frame, request };
      else this.#answer(request, false);
    }
    if (this.#refusalsLeft <= 0) queue?.wake();
    return this.#head?.frame;
  }

  /** Returns the frame, or what is wrong with it. */
  #readFrame(request: Chain): CanFrame | string {
    if (request.readable < HEADER_SIZE || request.writable === 0) return "its buffers are too short";
    const type = request.readUint16();
    const length = request.readUint16();
    request.readOffset += 4;
    const flags = request.readUint32();
    const id = request.readUint32();
    const rtr = (flags & VIRTIO_CAN_FLAGS_RTR) !== 0;
    if (type !== VIRTIO_CAN_TX) return `its message type is ${type}`;
    if (flags & ~KNOWN_FLAGS) return `it has unknown flags, 0x${flags.toString(16)}`;
    if (length > MAX_FD_LENGTH || (!rtr && length > request.readable)) return `it does not have ${length} bytes`;
    const frame = {
      id,
      data: rtr ? new Uint8Array(length) : request.read(length),
      extended: (flags & VIRTIO_CAN_FLAGS_EXTENDED) !== 0,
      fd: (flags & VIRTIO_CAN_FLAGS_FD) !== 0,
      rtr,
    };
    return frameFault(frame) ?? (this.#allows(frame) ? frame : "its kind was not negotiated");
  }

  take(): (sent: boolean) => void {
    const entry = { request: this.#head!.request };
    this.#head = undefined;
    this.#underWay.add(entry);
    return (sent) => this.#underWay.delete(entry) && this.#answer(entry.request, sent);
  }

  #answer(request: Chain, sent: boolean): void {
    if (!sent) this.#refusalsLeft--;
    try {
      if (request.writable > 0) request.writeUint8(sent ? VIRTIO_CAN_RESULT_OK : VIRTIO_CAN_RESULT_NOT_OK);
    } catch (error) {
      // Its memory has been removed since. This runs on the bus's time, where a throw would reach other guests.
      this.report(error as Error);
    }
    this.#connection!.queues[TX_QUEUE].complete(request);
  }

  receive(frame: CanFrame): void {
    if (!this.#started || !this.#allows(frame)) return;
    this.#inbox.push(frame);
    this.#connection!.queues[RX_QUEUE].wake();
  }

  #deliver(queue: Queue): void {
    for (let left = FRAMES_PER_BURST; left > 0 && this.#inbox.length > 0; left--) {
      const buffer = queue.take();
      if (!buffer) return;
      const { id, data, extended, fd, rtr } = this.#inbox.shift();
      if (buffer.writable < HEADER_SIZE + data.length) {
        // Left on the ring, it would cost every later frame too.
        queue.complete(buffer);
        this.report(new GuestError(`Cannot deliver a frame of ${data.length} bytes: the guest's buffer is too short`));
        continue;
      }
      buffer.writeUint16(VIRTIO_CAN_RX);
      buffer.writeUint16(data.length);
      buffer.writeUint32(0);
      buffer.writeUint32(
        (extended ? VIRTIO_CAN_FLAGS_EXTENDED : 0) | (fd ? VIRTIO_CAN_FLAGS_FD : 0) | (rtr ? VIRTIO_CAN_FLAGS_RTR : 0),
      );
      buffer.writeUint32(id);
      // Linux wants these bytes even for a remote request, where they are zeros.
      buffer.write(data);
      queue.complete(buffer);
    }
  }

  [Symbol.dispose](): void {
    this.#link[Symbol.dispose]();
  }
}
