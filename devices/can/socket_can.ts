import * as C from "../../ffi/can.ts";
import { Errno, hasErrno } from "../../ffi/errno.ts";
import type { Fd } from "../../ffi/fd.ts";
import { receiveMessage } from "../../ffi/socket_message.ts";
import { Readiness, type Watch, watch } from "../../mod.ts";
import { type CanFrame, formatFrame, MAX_EXTENDED_ID, MAX_STANDARD_ID } from "./frame.ts";
import type { Link, Station } from "./medium.ts";

const FRAMES_PER_TURN = 64;
/** Nothing signals that an interface's queue has room again. */
const RETRY_MS = 1;
/** Frames that the kernel has and has not confirmed. Few, so that their echoes always fit the socket. */
const MAX_UNCONFIRMED = 32;
/** A frame that nobody acknowledges on the wire, or that the kernel drops, is never confirmed. */
const CONFIRM_TIMEOUT_MS = 5000;

const bytes = new Uint8Array(C.CANFD_MTU);
const view = new DataView(bytes.buffer);

interface Unconfirmed {
  readonly text: string;
  readonly done: (sent: boolean) => void;
  readonly timer: ReturnType<typeof setTimeout>;
}

/** A station's own socket on a host interface. So two stations on one interface hear each other. */
export class SocketCanLink implements Link {
  readonly carriesFd: boolean;
  readonly #name: string;
  readonly #station: Station;
  readonly #onFrame: (frame: CanFrame) => void;
  readonly #fd: Fd;
  readonly #watch: Watch;
  readonly #unconfirmed = new Set<Unconfirmed>();
  #retryTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(name: string, station: Station, onFrame: (frame: CanFrame) => void) {
    ({ fd: this.#fd, carriesFd: this.carriesFd } = C.openCanSocket(name));
    this.#name = name;
    this.#station = station;
    this.#onFrame = onFrame;
    this.#watch = watch(this.#fd.raw, () => this.#read(), (error) => this.#lose(error));
    this.#watch.want(Readiness.READABLE);
  }

  wake(): void {
    if (this.#retryTimer !== undefined || this.#fd.raw < 0) return;
    for (let budget = FRAMES_PER_TURN; this.#unconfirmed.size < MAX_UNCONFIRMED; budget--) {
      const frame = this.#station.peek();
      if (!frame) return;
      const outcome = budget > 0 ? this.#write(frame) : "later";
      if (outcome === "later") return this.#retry();
      const done = this.#station.take();
      if (outcome === "accepted" && this.#station.wantsConfirmation) this.#await(frame, done);
      else done(outcome === "accepted");
    }
  }

  #retry(): void {
    this.#retryTimer = setTimeout(() => {
      this.#retryTimer = undefined;
      this.wake();
    }, RETRY_MS);
  }

  #write({ id, data, extended, fd, rtr }: CanFrame): "accepted" | "later" | "failed" {
    bytes.fill(0).set(data, 8);
    view.setUint32(0, id | (extended ? C.CAN_EFF_FLAG : 0) | (rtr ? C.CAN_RTR_FLAG : 0), true);
    bytes[4] = data.length;
    try {
      return this.#fd.write(bytes, fd ? C.CANFD_MTU : C.CAN_MTU) === undefined ? "later" : "accepted";
    } catch (cause) {
      if (hasErrno(cause, Errno.ENOBUFS)) return "later";
      this.#station.report(this.#explain("send on", cause as Error));
      return "failed";
    }
  }

  #await(frame: CanFrame, done: (sent: boolean) => void): void {
    const timer = setTimeout(() => {
      this.#settle(entry, false);
      this.wake();
    }, CONFIRM_TIMEOUT_MS);
    const entry = { text: formatFrame(frame), done, timer };
    this.#unconfirmed.add(entry);
  }

  #settle(entry: Unconfirmed, sent: boolean): void {
    clearTimeout(entry.timer);
    this.#unconfirmed.delete(entry);
    entry.done(sent);
  }

  #read(): void {
    for (let budget = FRAMES_PER_TURN, message; budget > 0 && (message = receiveMessage(this.#fd, bytes)); budget--) {
      const word = view.getUint32(0, true);
      if (word & C.CAN_ERR_FLAG) {
        if (word & (C.CAN_ERR_BUSOFF | C.CAN_ERR_RESTARTED)) this.#setBusOff((word & C.CAN_ERR_BUSOFF) !== 0);
        continue;
      }
      const extended = (word & C.CAN_EFF_FLAG) !== 0;
      const fd = message.length === C.CANFD_MTU;
      const rtr = !fd && (word & C.CAN_RTR_FLAG) !== 0;
      const data = bytes.slice(8, Math.min(8 + bytes[4], message.length));
      const frame = {
        id: word & (extended ? MAX_EXTENDED_ID : MAX_STANDARD_ID),
        data: rtr ? data.fill(0) : data,
        extended,
        fd,
        rtr,
      };
      if (message.flags & C.MSG_CONFIRM) this.#confirm(formatFrame(frame));
      else this.#station.receive(frame);
      this.#onFrame(frame);
      if (this.#fd.raw < 0) return;
    }
    this.wake();
  }

  /** A controller with several mailboxes may send out of order. */
  #confirm(text: string): void {
    const entry = this.#unconfirmed.values().find((candidate) => candidate.text === text);
    if (entry) this.#settle(entry, true);
  }

  #setBusOff(off: boolean): void {
    if (off) this.#failUnconfirmed();
    this.#station.setBusOff(off);
  }

  #failUnconfirmed(): void {
    for (const entry of this.#unconfirmed) this.#settle(entry, false);
  }

  /** The interface has gone down or away. The socket says so once. */
  #lose(cause: Error): void {
    this.#station.report(this.#explain("use", cause));
    this.#setBusOff(true);
  }

  #explain(action: string, cause: Error): Error {
    const reason = hasErrno(cause, Errno.ENETDOWN) ? `it is down. Run: ip link set ${this.#name} up` : cause.message;
    return new Error(`Cannot ${action} the CAN interface ${this.#name}: ${reason}`, { cause });
  }

  [Symbol.dispose](): void {
    clearTimeout(this.#retryTimer);
    this.#watch[Symbol.dispose]();
    this.#fd.close();
    this.#failUnconfirmed();
  }
}
