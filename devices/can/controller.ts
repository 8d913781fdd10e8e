/**
 * A guest's CAN controller. It is in one of three modes:
 *
 * | From             | Event                                      | To      |
 * | ---------------- | ------------------------------------------ | ------- |
 * | stopped, bus-off | The driver sends START                     | started |
 * | started          | The driver sends STOP                      | stopped |
 * | started          | The host's interface is bus-off or down    | bus-off |
 * | any              | The device is reset, or the front end goes | stopped |
 *
 * Only a started controller sends and receives. In the other modes every frame on the transmit queue fails.
 */
import { type Chain, type Connection, type Device, GuestError, type Queue } from "../../mod.ts";
import type { CanFrame } from "./frame.ts";
import { Inbox } from "./inbox.ts";
import type { Link, Medium, Station } from "./medium.ts";
import {
  readFrame,
  RX_QUEUE,
  TX_QUEUE,
  VIRTIO_CAN_F_CAN_CLASSIC,
  VIRTIO_CAN_F_CAN_FD,
  VIRTIO_CAN_F_LATE_TX_ACK,
  VIRTIO_CAN_F_RTR_FRAMES,
  VIRTIO_CAN_S_CTRL_BUSOFF,
  VIRTIO_CAN_SET_CTRL_MODE_START,
  VIRTIO_CAN_SET_CTRL_MODE_STOP,
  VirtioCanConfig,
  VirtioCanControlOut,
  writeFrame,
  writeResult,
} from "./protocol.ts";
import { type ControllerState, decodeState, encodeState, type Mode } from "./saved_state.ts";

const VIRTIO_ID_CAN = 36;

/** How many frames one call of a handler delivers or fails. A ring may hold 32,768, and other queues must not wait. */
const FRAMES_PER_BURST = 64;

/** A frame's request is completed only once the bus has taken the frame, so a busy bus leaves frames on the ring. */
export class Controller implements Station, Disposable {
  readonly report: (error: Error) => void;
  readonly #link: Link;
  readonly #inbox: Inbox;
  #connection: Connection | undefined;
  #mode: Mode = "stopped";
  /** The next frame to send. Its request has been taken from the ring, but the bus has not taken the frame. */
  #next: { frame: CanFrame; request: Chain } | undefined;
  /** Requests whose frames the bus has taken. Chains are reused, so each gets a new object as its key. */
  readonly #inFlight = new Set<{ request: Chain }>();
  /** How many more frames may fail before the transmit queue's handler has to be called again. */
  #failureBudget = FRAMES_PER_BURST;

  constructor(medium: Medium, report: (error: Error) => void) {
    this.report = report;
    this.#inbox = new Inbox(report);
    this.#link = medium(this);
  }

  createDevice(connection: Connection): Device {
    this.#connection = connection;
    const status = () => this.#mode === "bus-off" ? VIRTIO_CAN_S_CTRL_BUSOFF : 0;
    return {
      deviceId: VIRTIO_ID_CAN,
      features: VIRTIO_CAN_F_CAN_CLASSIC | VIRTIO_CAN_F_RTR_FRAMES | VIRTIO_CAN_F_LATE_TX_ACK
        | (this.#link.supportsCanFd ? VIRTIO_CAN_F_CAN_FD : 0n),
      get config() {
        return VirtioCanConfig.encode({ status: status() });
      },
      queues: [
        { onAvailable: () => this.#transmit() },
        { onAvailable: (queue) => this.#deliver(queue) },
        { onAvailable: (queue) => this.#control(queue) },
      ],
      onQueueDisable: ({ index }) => index === TX_QUEUE && this.#pauseTransmit(),
      onReset: () => this.#reset(),
      onClose: () => {
        this.#reset();
        this.#connection = undefined;
      },
      // The queues are stopped, so every frame to send has been completed or is back on the ring.
      saveState: () => encodeState({ mode: this.#mode, frames: this.#inbox.toArray() }),
      loadState: (bytes) => this.#load(decodeState(bytes)),
    };
  }

  get wantsConfirmation(): boolean {
    return this.#negotiated(VIRTIO_CAN_F_LATE_TX_ACK);
  }

  #negotiated(feature: bigint): boolean {
    return ((this.#connection?.features ?? 0n) & feature) !== 0n;
  }

  #negotiatedKindOf({ fd, rtr }: CanFrame): boolean {
    return fd
      ? this.#negotiated(VIRTIO_CAN_F_CAN_FD)
      : this.#negotiated(VIRTIO_CAN_F_CAN_CLASSIC) && (!rtr || this.#negotiated(VIRTIO_CAN_F_RTR_FRAMES));
  }

  // Changes of mode

  /** Linux sends STOP to a controller that is bus-off already, so a request that changes nothing still succeeds. */
  #control(queue: Queue): void {
    const request = queue.take();
    if (!request) return;
    const type = request.readable >= VirtioCanControlOut.size && request.readStruct(VirtioCanControlOut).msg_type;
    const known = type === VIRTIO_CAN_SET_CTRL_MODE_START || type === VIRTIO_CAN_SET_CTRL_MODE_STOP;
    writeResult(request, known);
    if (type === VIRTIO_CAN_SET_CTRL_MODE_STOP && this.#mode === "started") this.#stop("stopped");
    if (known && this.#mode !== "started") {
      // Frames that were sent to a stopped controller must not go out after a START, so all of them fail first.
      this.#transmit();
      if (this.#failureBudget <= 0) {
        queue.putBack(request);
        return queue.wake();
      }
    }
    if (type === VIRTIO_CAN_SET_CTRL_MODE_START) this.#setMode("started");
    queue.complete(request);
  }

  /** Bus-off lasts until the driver sends START. If it ended when the host's did, the driver could miss it. */
  busOff(): void {
    if (this.#mode === "started") this.#stop("bus-off");
  }

  #stop(mode: "stopped" | "bus-off"): void {
    this.#setMode(mode);
    this.#inbox.clear();
    this.#completeInFlight(false);
    const next = this.#next;
    this.#next = undefined;
    if (next) this.#complete(next.request, false);
    this.peek();
  }

  #setMode(mode: Mode): void {
    const statusChanges = (mode === "bus-off") !== (this.#mode === "bus-off");
    this.#mode = mode;
    if (statusChanges) this.#connection?.notifyConfigChange();
  }

  /** Unlike a stop, this leaves the transmit ring alone, because the frames on it may be a new driver's. */
  #reset(): void {
    this.#mode = "stopped";
    this.#inbox.clear();
  }

  #load({ mode, frames }: ControllerState): void {
    this.#reset();
    // This notifies the driver of a bus-off again. If that began during the pause, the driver does not know of it.
    this.#setMode(mode);
    for (const frame of frames) this.#inbox.push(frame);
  }

  // From the guest to the bus

  #transmit(): void {
    this.#failureBudget = FRAMES_PER_BURST;
    if (this.#mode === "started") this.#link.wake();
    else this.peek();
  }

  /**
   * Fails the requests in front of the next good frame, which is all of them unless the controller is started. When the
   * budget for failures is spent, it returns no frame and has the transmit queue's handler called again.
   */
  peek(): CanFrame | undefined {
    const queue = this.#connection?.queues[TX_QUEUE];
    for (let request; !this.#next && this.#failureBudget > 0 && (request = queue?.take());) {
      const frame = this.#mode === "started" ? this.#acceptFrame(request) : undefined;
      if (frame) this.#next = { frame, request };
      else this.#complete(request, false);
    }
    if (this.#failureBudget <= 0) queue?.wake();
    return this.#next?.frame;
  }

  /** Returns the request's frame, or reports why it cannot be sent. */
  #acceptFrame(request: Chain): CanFrame | undefined {
    const frame = readFrame(request);
    if (typeof frame !== "string" && this.#negotiatedKindOf(frame)) return frame;
    const fault = typeof frame === "string" ? frame : "its kind was not negotiated";
    this.report(new GuestError(`Cannot send a frame: ${fault}`));
  }

  take(): (sent: boolean) => void {
    const entry = { request: this.#next!.request };
    this.#next = undefined;
    this.#inFlight.add(entry);
    return (sent) => this.#inFlight.delete(entry) && this.#complete(entry.request, sent);
  }

  /** Frames that the bus has taken cannot be recalled and will almost certainly go out, so they count as sent. */
  #pauseTransmit(): void {
    if (this.#next) this.#connection!.queues[TX_QUEUE].putBack(this.#next.request);
    this.#next = undefined;
    this.#completeInFlight(true);
  }

  #completeInFlight(sent: boolean): void {
    for (const { request } of this.#inFlight) this.#complete(request, sent);
    this.#inFlight.clear();
  }

  #complete(request: Chain, sent: boolean): void {
    if (!sent) this.#failureBudget--;
    try {
      if (request.writable > 0) writeResult(request, sent);
    } catch (error) {
      // The request's memory has been removed. The caller may be the bus, where a throw would hurt other guests.
      this.report(error as Error);
    }
    this.#connection!.queues[TX_QUEUE].complete(request);
  }

  // From the bus to the guest

  receive(frame: CanFrame): void {
    if (this.#mode !== "started" || !this.#negotiatedKindOf(frame)) return;
    this.#inbox.push(frame);
    this.#connection!.queues[RX_QUEUE].wake();
  }

  #deliver(queue: Queue): void {
    for (let left = FRAMES_PER_BURST; left > 0 && this.#inbox.length > 0; left--) {
      const buffer = queue.take();
      if (!buffer) return;
      const frame = this.#inbox.shift();
      if (!writeFrame(buffer, frame)) {
        const { length } = frame.data;
        this.report(new GuestError(`Cannot deliver a frame of ${length} bytes: the guest's buffer is too short`));
      }
      // A short buffer is returned too. On the ring it would block every later frame.
      queue.complete(buffer);
    }
  }

  [Symbol.dispose](): void {
    this.#link[Symbol.dispose]();
  }
}
