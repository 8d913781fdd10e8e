/**
 * A bus on one of the host's SocketCAN interfaces. Linux gives a socket its own frames back once they have been on the
 * wire. That echo confirms that a frame was sent.
 */
import { CAN_ERR_BUSOFF, MSG_CONFIRM, openCanSocket } from "../../ffi/kernel/can.ts";
import { type Fd, Readiness, receiveMessage, SystemError, type Watch, watch } from "../../mod.ts";
import { type CanFrame, formatFrame } from "./frame.ts";
import { decodeFrame, encodeFrame, errorBits, frameBuffer } from "./linux_frame.ts";
import type { Link, Medium, Station } from "./medium.ts";

/** How many frames are read from a socket before other work gets to run. */
const FRAMES_PER_BURST = 64;
/** How soon a write to a full interface is tried again. Linux does not signal when its queue has room. */
const RETRY_MS = 1;
/** How often to look for an interface that has gone, such as an unplugged adapter. */
const REOPEN_MS = 250;
/** The most frames that wait for their echo. It is small, so that the echoes always fit in the socket's buffer. */
const MAX_UNCONFIRMED = 32;
/** A frame that nobody acknowledges on the wire, or that the kernel drops, never gets an echo. */
const CONFIRM_TIMEOUT_MS = 5000;
/** Once an interface has been removed, a read fails with ENODEV and a write with ENXIO. */
const GONE = ["ENODEV", "ENXIO"] as const;
const GONE_REASON = "it is gone. It will be used again when it is back";

/** A link starts "open", is "gone" while its interface is, and ends "closed". An interface that is down stays "open". */
type LinkState =
  | { readonly name: "open"; readonly fd: Fd; readonly watch: Watch }
  | { readonly name: "gone"; readonly reopenTimer: ReturnType<typeof setInterval> }
  | { readonly name: "closed" };

/** A frame that waits for its echo. */
interface Unconfirmed {
  /** The frame as text, to compare with echoes. */
  readonly text: string;
  readonly done: (sent: boolean) => void;
  readonly timer: ReturnType<typeof setInterval>;
  timedOut: boolean;
}

/** Each station gets a socket of its own, so that stations on one interface receive each other's frames. */
export function socketCan(name: string, onFrame: (frame: CanFrame) => void): Medium {
  const links = new Set<Link>();
  return (station) => {
    // Every socket sees all the traffic, so only the oldest passes it on to `onFrame`.
    const socket = new SocketCanLink(name, station, (frame) => link === links.values().next().value && onFrame(frame));
    const link: Link = {
      get supportsCanFd() {
        return socket.supportsCanFd;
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
  supportsCanFd = false;
  readonly #name: string;
  readonly #station: Station;
  readonly #onFrame: (frame: CanFrame) => void;
  readonly #unconfirmed = new Set<Unconfirmed>();
  #state: LinkState = { name: "closed" };
  /** It is set while the interface's queue is full. */
  #retryTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(name: string, station: Station, onFrame: (frame: CanFrame) => void) {
    this.#name = name;
    this.#station = station;
    this.#onFrame = onFrame;
    this.#open();
  }

  #open(): void {
    const { fd, supportsCanFd } = openCanSocket(this.#name);
    this.supportsCanFd = supportsCanFd;
    const readiness = watch(fd.raw, () => this.#read(fd), (error) => this.#onInterfaceError(error));
    this.#enter({ name: "open", fd, watch: readiness });
    readiness.want(Readiness.READABLE);
  }

  /** Changes the state, and releases what the old one held. */
  #enter(state: LinkState): void {
    const old = this.#state;
    this.#state = state;
    if (old.name === "gone") clearInterval(old.reopenTimer);
    if (old.name === "open") {
      old.watch[Symbol.dispose]();
      old.fd.close();
    }
  }

  wake(): void {
    while (this.#retryTimer === undefined && this.#unconfirmed.size < MAX_UNCONFIRMED) {
      const frame = this.#station.peek();
      if (!frame) return;
      try {
        if (!this.#write(frame)) return this.#retryLater();
      } catch (error) {
        this.#station.take()(false);
        // Linux reports a lost interface only once, and it may be this write that gets the error.
        const lost = this.#state.name !== "open" || SystemError.is(error, "ENETDOWN", ...GONE);
        if (lost) this.#onInterfaceError(error as Error);
        else this.#station.report(this.#explain("send on", error as Error));
        continue;
      }
      const done = this.#station.take();
      const { wantsConfirmation } = this.#station;
      this.#expectEcho(frame, wantsConfirmation ? done : () => {});
      if (!wantsConfirmation) done(true);
    }
  }

  #retryLater(): void {
    this.#retryTimer = setTimeout(() => {
      this.#retryTimer = undefined;
      this.wake();
    }, RETRY_MS);
  }

  /** Returns whether the interface's queue had room. */
  #write(frame: CanFrame): boolean {
    if (this.#state.name !== "open") throw new Error(GONE_REASON);
    try {
      return this.#state.fd.write(frameBuffer, encodeFrame(frame)) !== undefined;
    } catch (cause) {
      if (SystemError.is(cause, "ENOBUFS")) return false;
      throw frame.fd && SystemError.is(cause, "EINVAL") ? new Error("it does not carry CAN FD", { cause }) : cause;
    }
  }

  #expectEcho(frame: CanFrame, done: (sent: boolean) => void): void {
    const timer = setInterval(() => {
      // If this process was suspended, the echo may be waiting. So the frame fails only once the socket is empty.
      entry.timedOut = true;
      try {
        if (this.#state.name === "open") this.#read(this.#state.fd);
      } catch (error) {
        this.#onInterfaceError(error as Error);
      }
    }, CONFIRM_TIMEOUT_MS);
    const entry: Unconfirmed = { text: formatFrame(frame), done, timer, timedOut: false };
    this.#unconfirmed.add(entry);
  }

  #settle(entry: Unconfirmed, sent: boolean): void {
    clearInterval(entry.timer);
    this.#unconfirmed.delete(entry);
    entry.done(sent);
  }

  #read(socket: Fd): void {
    for (let budget = FRAMES_PER_BURST; budget > 0; budget--) {
      const message = receiveMessage(socket, frameBuffer);
      if (!message) {
        for (const entry of this.#unconfirmed) if (entry.timedOut) this.#settle(entry, false);
        break;
      }
      const errors = errorBits();
      if (errors !== 0) {
        if (errors & CAN_ERR_BUSOFF) this.#busOff();
        continue;
      }
      const frame = decodeFrame(message.length);
      if (message.flags & MSG_CONFIRM) this.#confirm(formatFrame(frame));
      else this.#station.receive(frame);
      this.#onFrame(frame);
      // `onFrame` may have closed this link.
      if (socket.raw < 0) return;
    }
    this.wake();
  }

  /** A controller with several mailboxes may send out of order, so an echo is matched by its contents. */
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

  /** The interface is down or has been removed. The socket works again when it is up, but not after a removal. */
  #onInterfaceError(cause: Error): void {
    this.#station.report(this.#explain("use", cause));
    if (SystemError.is(cause, ...GONE)) {
      this.#enter({ name: "gone", reopenTimer: setInterval(() => this.#reopen(), REOPEN_MS) });
    }
    this.#busOff();
    // A script's further frames may have been waiting for confirmations that will not come.
    queueMicrotask(() => this.wake());
  }

  #reopen(): void {
    try {
      this.#open();
    } catch {
      // The interface is still missing, which has been reported.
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
    this.#enter({ name: "closed" });
    this.#failUnconfirmed();
  }
}
