import * as C from "../../ffi/kernel/can.ts";
import { type Fd, Readiness, receiveMessage, SystemError, type Watch, watch } from "../../mod.ts";
import { type CanFrame, formatFrame, MAX_EXTENDED_ID, MAX_STANDARD_ID } from "./frame.ts";
import type { Link, Medium, Station } from "./medium.ts";

const FRAMES_PER_TURN = 64;
/** Nothing signals that an interface's queue has room again. */
const RETRY_MS = 1;
/** How often to look for an interface that has gone, such as an unplugged adapter. */
const REOPEN_MS = 250;
/** Frames that the kernel has and has not confirmed. Few, so that their echoes always fit the socket. */
const MAX_UNCONFIRMED = 32;
/** A frame that nobody acknowledges on the wire, or that the kernel drops, is never confirmed. */
const CONFIRM_TIMEOUT_MS = 5000;
/** A read gives the first, and a write the second. */
const GONE = ["ENODEV", "ENXIO"] as const;
const GONE_REASON = "it is gone. It will be used again when it is back";

const bytes = new Uint8Array(C.CANFD_MTU);
const view = new DataView(bytes.buffer);

interface Unconfirmed {
  readonly text: string;
  readonly done: (sent: boolean) => void;
  readonly timer: ReturnType<typeof setInterval>;
  overdue: boolean;
}

/** A host interface. Each station has a socket of its own on it, so that two of them hear each other. */
export function socketCan(name: string, onFrame: (frame: CanFrame) => void): Medium {
  const links = new Set<Link>();
  return (station) => {
    // Every socket sees all the traffic, so the oldest speaks for all.
    const socket = new SocketCanLink(name, station, (frame) => link === links.values().next().value && onFrame(frame));
    const link: Link = {
      get carriesFd() {
        return socket.carriesFd;
      },
      wake: () => socket.wake(),
      [Symbol.dispose]() {
        links.delete(link);
        socket[Symbol.dispose]();
      },
    };
    links.add(link);
    return link;
  };
}

class SocketCanLink implements Link {
  carriesFd = false;
  readonly #name: string;
  readonly #station: Station;
  readonly #onFrame: (frame: CanFrame) => void;
  readonly #unconfirmed = new Set<Unconfirmed>();
  /** There is none while the interface is gone. */
  #socket: { fd: Fd; watch: Watch } | undefined;
  #retryTimer: ReturnType<typeof setTimeout> | undefined;
  #reopenTimer: ReturnType<typeof setInterval> | undefined;

  constructor(name: string, station: Station, onFrame: (frame: CanFrame) => void) {
    this.#name = name;
    this.#station = station;
    this.#onFrame = onFrame;
    this.#open();
  }

  #open(): void {
    const { fd, carriesFd } = C.openCanSocket(this.#name);
    this.carriesFd = carriesFd;
    this.#socket = { fd, watch: watch(fd.raw, () => this.#read(fd), (error) => this.#lose(error)) };
    this.#socket.watch.want(Readiness.READABLE);
  }

  #close(): void {
    this.#socket?.watch[Symbol.dispose]();
    this.#socket?.fd.close();
    this.#socket = undefined;
  }

  wake(): void {
    while (this.#retryTimer === undefined && this.#unconfirmed.size < MAX_UNCONFIRMED) {
      const frame = this.#station.peek();
      if (!frame) return;
      try {
        if (!this.#write(frame)) return this.#retry();
      } catch (error) {
        this.#station.take()(false);
        // A socket tells of the interface's end only once, and a write may be the one to hear it.
        if (!this.#socket || SystemError.is(error, "ENETDOWN", ...GONE)) this.#lose(error as Error);
        else this.#station.report(this.#explain("send on", error as Error));
        continue;
      }
      const done = this.#station.take();
      const { wantsConfirmation } = this.#station;
      this.#await(frame, wantsConfirmation ? done : () => {});
      if (!wantsConfirmation) done(true);
    }
  }

  #retry(): void {
    this.#retryTimer = setTimeout(() => {
      this.#retryTimer = undefined;
      this.wake();
    }, RETRY_MS);
  }

  /** Returns whether the interface's queue had room. */
  #write({ id, data, extended, fd, rtr }: CanFrame): boolean {
    if (!this.#socket) throw new Error(GONE_REASON);
    bytes.fill(0).set(data, 8);
    view.setUint32(0, id | (extended ? C.CAN_EFF_FLAG : 0) | (rtr ? C.CAN_RTR_FLAG : 0), true);
    bytes[4] = data.length;
    try {
      return this.#socket.fd.write(bytes, fd ? C.CANFD_MTU : C.CAN_MTU) !== undefined;
    } catch (cause) {
      if (SystemError.is(cause, "ENOBUFS")) return false;
      throw fd && SystemError.is(cause, "EINVAL") ? new Error("it does not carry CAN FD", { cause }) : cause;
    }
  }

  #await(frame: CanFrame, done: (sent: boolean) => void): void {
    const timer = setInterval(() => {
      // If this process was held up, the echo is in the socket. So it counts as missing only once that is empty.
      entry.overdue = true;
      try {
        this.#read(this.#socket!.fd);
      } catch (error) {
        this.#lose(error as Error);
      }
    }, CONFIRM_TIMEOUT_MS);
    const entry: Unconfirmed = { text: formatFrame(frame), done, timer, overdue: false };
    this.#unconfirmed.add(entry);
  }

  #settle(entry: Unconfirmed, sent: boolean): void {
    clearInterval(entry.timer);
    this.#unconfirmed.delete(entry);
    entry.done(sent);
  }

  #read(socket: Fd): void {
    for (let budget = FRAMES_PER_TURN; budget > 0; budget--) {
      const message = receiveMessage(socket, bytes);
      if (!message) {
        for (const entry of this.#unconfirmed) if (entry.overdue) this.#settle(entry, false);
        break;
      }
      const word = view.getUint32(0, true);
      if (word & C.CAN_ERR_FLAG) {
        if (word & C.CAN_ERR_BUSOFF) this.#busOff();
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
      // `onFrame` may have closed this very link.
      if (socket.raw < 0) return;
    }
    this.wake();
  }

  /** A controller with several mailboxes may send out of order. */
  #confirm(text: string): void {
    const entry = this.#unconfirmed.values().find((candidate) => candidate.text === text);
    if (entry) this.#settle(entry, true);
  }

  #busOff(): void {
    this.#failUnconfirmed();
    this.#station.busOff();
  }

  #failUnconfirmed(): void {
    for (const entry of this.#unconfirmed) this.#settle(entry, false);
  }

  /** The interface has gone down or away. A socket outlasts the first, but is of no use after the second. */
  #lose(cause: Error): void {
    this.#station.report(this.#explain("use", cause));
    if (SystemError.is(cause, ...GONE)) {
      this.#close();
      this.#reopenTimer = setInterval(() => this.#reopen(), REOPEN_MS);
    }
    this.#busOff();
    // A script's further frames may have been waiting for confirmations that will not come.
    queueMicrotask(() => this.wake());
  }

  #reopen(): void {
    try {
      this.#open();
      clearInterval(this.#reopenTimer);
    } catch {
      // Its absence has been reported.
    }
  }

  #explain(action: string, cause: Error): Error {
    let reason = cause.message;
    if (SystemError.is(cause, "ENETDOWN")) reason = `it is down. Run: ip link set ${this.#name} up`;
    if (SystemError.is(cause, ...GONE)) reason = GONE_REASON;
    return new Error(`Cannot ${action} the CAN interface ${this.#name}: ${reason}`, { cause });
  }

  [Symbol.dispose](): void {
    clearTimeout(this.#retryTimer);
    clearInterval(this.#reopenTimer);
    this.#close();
    this.#failUnconfirmed();
  }
}
