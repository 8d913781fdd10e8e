/**
 * A connection between a guest and the host.
 *
 * It opens with REQUEST and RESPONSE. Each side may then send as much as the other has credit for: its buffer size, less
 * what it has received and not yet passed on. Each direction ends with a SHUTDOWN flag, and the whole with RST.
 */
import { type ChainBatch, GuestError, Readiness } from "../../mod.ts";
import { Backlog } from "./backlog.ts";
import type { Destination, Sender } from "./destinations.ts";
import { BROKEN, type Dialer, type Endpoint } from "./endpoint.ts";
import { Flow, type FlowAddress } from "./flow.ts";
import type { Guest } from "./guest.ts";
import { CLOSE_TIMEOUT_MS, CONNECT_TIMEOUT_MS, type Quota } from "./limits.ts";
import * as P from "./packet.ts";
import { ReceiveWindow } from "./receive_window.ts";
import { DELIVERY_BYTES } from "./receiver.ts";

const { READABLE, WRITABLE, HANGUP } = Readiness;

export class HostFlow extends Flow implements Sender {
  readonly #guest: Guest;
  readonly #quota: Quota;
  /** From the guest, for the host. */
  readonly #backlog: Backlog;
  /** Set from the first time that data has to wait for the host. */
  #destination: Destination | undefined;
  #endpoint: Endpoint | undefined;
  #dialing: Disposable | void = undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #state: "dialing" | "requesting" | "open" | "resetting" | "detached" = "dialing";
  /** REQUEST or RESPONSE, until it has been sent. */
  #greeting = 0;

  /** SHUTDOWN flags: the guest's, those of them that the endpoint has been told, the host's, and those sent of it. */
  #guestShutdown = 0;
  #appliedShutdown = 0;
  #hostShutdown = 0;
  #sentShutdown = 0;

  #readable = false;
  /** The endpoint has been readable for a whole turn without being read, so it is not watched for now. */
  #stalled = false;
  #hungUp = false;

  readonly #window: ReceiveWindow;
  #forwarded = 0;
  /** The value of `#forwarded` that the guest last heard. */
  #advertised = 0;
  #creditDue = false;
  #creditRequestDue = false;

  constructor(guest: Guest, address: FlowAddress, quota: Quota) {
    super(address);
    this.#guest = guest;
    this.#backlog = new Backlog(guest.destinations);
    this.#window = new ReceiveWindow(address.type);
    (this.#quota = quota).charge(1);
    guest.flows.add(this);
    guest.hold(this);
  }

  /** The guest asked for this connection. */
  dial(dialer: Dialer): void {
    this.#dialing = dialer(this, (endpoint) => {
      if (!endpoint) return this.#reset();
      this.#state = "open";
      this.#greet(P.OP_RESPONSE, endpoint);
    });
  }

  /** The host asked for this connection. */
  request(endpoint: Endpoint): void {
    this.#state = "requesting";
    this.#timer = setTimeout(() => this.#reset(), CONNECT_TIMEOUT_MS);
    this.#greet(P.OP_REQUEST, endpoint);
  }

  #greet(op: number, endpoint: Endpoint): void {
    this.#endpoint = endpoint;
    endpoint.listener = (ready) => this.#onHostReady(ready);
    this.#greeting = op;
    this.#settle();
  }

  noteCredit(header: P.Header): void {
    this.#window.update(header);
  }

  receiveControl({ op, flags }: P.Header): void {
    if (this.#state === "resetting") return;
    if (op === P.OP_RESPONSE && this.#state === "requesting" && !this.#greeting) {
      clearTimeout(this.#timer);
      this.#timer = undefined;
      this.#state = "open";
      this.#endpoint!.accepted();
    } else if (this.#state !== "open" || op < P.OP_SHUTDOWN || op > P.OP_CREDIT_REQUEST) {
      return this.abort(new GuestError(`the guest sent operation ${op} out of turn`));
    }
    if (op === P.OP_SHUTDOWN) this.#guestShutdown |= flags & P.SHUTDOWN_BOTH;
    if (op === P.OP_CREDIT_REQUEST) this.#creditDue = true;
    this.#settle();
  }

  hasRoom(length: number): boolean {
    return this.#backlog.length + length <= this.#guest.bufferSize;
  }

  receiveData(data: ChainBatch, boundary: number): void {
    if (this.#state === "resetting") return;
    if (this.#state !== "open" || this.#guestShutdown & P.SHUTDOWN_SEND) {
      return this.abort(new GuestError("the guest sent data out of turn"));
    }
    const whole = this.type === P.TYPE_STREAM || boundary !== 0;
    if (whole && this.#backlog.length === 0 && data.length > 0) {
      const { length } = data;
      if (this.#write(data, boundary) < length) this.#keep(data, boundary);
    } else {
      const wasWaiting = this.#hasOutput();
      this.#keep(data, boundary);
      if (!wasWaiting) this.#drain();
    }
    this.#settle();
    if (this.#destination) this.#guest.destinations.reclaimMemory();
  }

  #keep(data: ChainBatch, boundary: number): void {
    if (this.#hostListens()) this.#backlog.append(data, boundary);
    else this.#forwarded = this.#forwarded + data.length | 0;
  }

  #hostListens(): boolean {
    return this.#endpoint !== undefined && !(this.#hostShutdown & P.SHUTDOWN_RECEIVE);
  }

  /** Whether the backlog holds something that the host could be given. Half a message is not. */
  #hasOutput(): boolean {
    return this.type === P.TYPE_STREAM ? this.#backlog.length > 0 : this.#backlog.frontBoundary !== 0;
  }

  #drain(): void {
    while (this.#hasOutput()) {
      const front = this.#backlog.front();
      const count = this.#write(front, this.#backlog.frontBoundary);
      if (count > 0) this.#backlog.consume(count);
      if (count < front.length) return;
    }
  }

  #write(data: ChainBatch | Uint8Array, boundary: number): number {
    let count = BROKEN;
    try {
      if (this.#hostListens()) count = this.#endpoint!.write(data, boundary);
    } catch (error) {
      this.#lose(error);
    }
    if (count === BROKEN) this.#hostStopsListening();
    else this.#forwarded = this.#forwarded + count | 0;
    return Math.max(count, 0);
  }

  #hostStopsListening(): void {
    this.#hostShutdown |= P.SHUTDOWN_RECEIVE;
    this.#forwarded = this.#forwarded + this.#backlog.length | 0;
    this.#backlog.clear();
  }

  #onHostReady(ready: number): void {
    if (ready & HANGUP) this.#hungUp = true;
    if (ready & (READABLE | HANGUP)) {
      this.#stalled = this.#readable && !this.#endpoint?.hush?.();
      this.#readable = true;
    }
    if (ready & (WRITABLE | HANGUP)) this.#drain();
    this.#settle();
  }

  #reads(): boolean {
    return this.#state === "open" && !(this.#hostShutdown & P.SHUTDOWN_SEND)
      && !(this.#guestShutdown & P.SHUTDOWN_RECEIVE);
  }

  #canDeliverData(): boolean {
    return this.#readable && this.#reads() && this.#window.credit > 0 && !this.#window.blocked;
  }

  #requestCreditLater(): void {
    this.#window.requestCreditLater(() => {
      this.#creditRequestDue = true;
      this.#settle();
    });
  }

  deliver(): boolean {
    if (this.#state === "resetting") {
      if (!this.#send(P.OP_RST)) return false;
      this.detach();
      return true;
    }
    if (this.#greeting && !this.#send(this.#greeting)) return false;
    this.#greeting = 0;
    if (this.#canDeliverData() && !this.#deliverData()) return false;
    if (this.#state === "open" && this.#hostShutdown !== this.#sentShutdown) {
      if (!this.#send(P.OP_SHUTDOWN, this.#hostShutdown)) return false;
      this.#sentShutdown = this.#hostShutdown;
    }
    if (this.#creditRequestDue && !this.#send(P.OP_CREDIT_REQUEST)) return false;
    this.#creditRequestDue = false;
    if (this.#creditDue && !this.#send(P.OP_CREDIT_UPDATE)) return false;
    this.#settle();
    return true;
  }

  #send(op: number, flags = 0): boolean {
    if (!this.#guest.receiver.sendControl(this, op, flags, this.#guest.bufferSize, this.#forwarded)) return false;
    this.#creditSent();
    return true;
  }

  #creditSent(): void {
    this.#advertised = this.#forwarded;
    this.#creditDue = false;
  }

  #deliverData(): boolean {
    const { receiver, bufferSize } = this.#guest;
    const endpoint = this.#endpoint!;
    let count: number | undefined;
    try {
      // A message is delivered whole if it can be, which spares it a copy.
      const size = endpoint.readSize(this.#window.bufAlloc);
      const fairSize = this.type === P.TYPE_STREAM ? Math.min(size, DELIVERY_BYTES) : size;
      if (!receiver.reserve(Math.min(fairSize, this.#window.credit), this.#window.maxPayload)) return false;
      try {
        count = endpoint.read(receiver.room);
      } finally {
        receiver.commit(this, endpoint.boundary, bufferSize, this.#forwarded);
      }
    } catch (error) {
      this.#lose(error);
      return true;
    }
    this.#readable = endpoint.hasMore;
    this.#stalled = false;
    if (count === 0) {
      this.#hostShutdown |= P.SHUTDOWN_SEND;
      if (this.#hungUp) this.#hostStopsListening();
    } else if (count !== undefined) {
      this.#window.record(count, endpoint.boundary);
      this.#creditSent();
    }
    return true;
  }

  /** Draws the consequences of whatever has changed. */
  #settle(): void {
    try {
      if (this.#state === "open") this.#settleOpen();
      else if (this.#state === "resetting" || this.#state === "detached") this.#settleOrphan();
      else if (this.#greeting) this.#guest.receiver.schedule(this);
    } catch (error) {
      this.#lose(error);
    }
  }

  #settleOpen(): void {
    const hasOutput = this.#hasOutput();
    const { destinations, bytesUnfinished } = this.#guest;
    if (hasOutput) this.#destination ??= this.#joinDestination();
    if (hasOutput && this.#guestShutdown === P.SHUTDOWN_BOTH) this.#destination!.orphans.add(this);
    const unfinished = !hasOutput && this.#backlog.length > 0;
    this.#backlog.chargeTo(unfinished ? bytesUnfinished : this.#destination ?? destinations);
    if (unfinished && bytesUnfinished.exhausted) {
      return this.abort(new GuestError("the guest has too many unfinished messages"));
    }
    if (this.#guestShutdown !== this.#appliedShutdown) this.#applyShutdown(hasOutput);
    if (this.#appliedShutdown === P.SHUTDOWN_BOTH) return this.#reset();
    if (this.#reads() && this.#endpoint!.ended) this.#hostShutdown |= P.SHUTDOWN_SEND;
    const reads = this.#reads();
    // With both directions over, or the host gone and nothing more to read from it, the host has closed.
    if (!reads && !hasOutput && (this.#hungUp || this.#appliedShutdown & P.SHUTDOWN_SEND)) {
      this.#hostShutdown = P.SHUTDOWN_BOTH;
    }
    if (this.#hostShutdown === P.SHUTDOWN_BOTH) {
      this.#closeEndpoint();
      this.#timer ??= setTimeout(() => this.#reset(), CLOSE_TIMEOUT_MS);
    }
    this.#endpoint?.want(
      (reads ? (this.#stalled ? 0 : READABLE) : this.#hungUp ? 0 : HANGUP) | (hasOutput ? WRITABLE : 0),
    );

    // Linux sends no more than its own buffer size either, so that is the window if it is smaller.
    const window = Math.min(this.#guest.bufferSize, this.#window.bufAlloc);
    const unreported = this.#forwarded - this.#advertised | 0;
    if (unreported > 0 && 2 * (unreported + this.#backlog.length) >= window) this.#creditDue = true;
    if (this.#readable && reads && this.#window.blocked) this.#requestCreditLater();
    if (
      this.#greeting || this.#creditDue || this.#creditRequestDue || this.#hostShutdown !== this.#sentShutdown
      || this.#canDeliverData()
    ) this.#guest.receiver.schedule(this);
  }

  #joinDestination(): Destination {
    const { destinations, opened, cid } = this.#guest;
    return this.#quota === opened
      ? destinations.join(this, "service", this.peerCid, this.peerPort)
      : destinations.join(this, "clients", cid, this.guestPort);
  }

  #applyShutdown(hasOutput: boolean): void {
    const due = this.#guestShutdown & ~this.#appliedShutdown & (hasOutput ? P.SHUTDOWN_RECEIVE : P.SHUTDOWN_BOTH);
    this.#appliedShutdown |= due;
    if (due & P.SHUTDOWN_SEND) this.#endpoint?.endWrites();
    // Closing follows at once if both are over, and saves the system call.
    if (due & P.SHUTDOWN_RECEIVE && this.#appliedShutdown !== P.SHUTDOWN_BOTH) this.#endpoint?.endReads();
  }

  /** The guest's side is over. The host still gets what the guest had sent. */
  #settleOrphan(): void {
    if (this.#hasOutput()) {
      if (!(this.#appliedShutdown & P.SHUTDOWN_RECEIVE)) this.#endpoint?.endReads();
      this.#appliedShutdown |= P.SHUTDOWN_RECEIVE;
      return this.#endpoint?.want(WRITABLE);
    }
    if (this.#guestShutdown & ~this.#appliedShutdown & P.SHUTDOWN_SEND) this.#endpoint?.endWrites();
    this.#closeEndpoint();
    if (this.#state !== "detached" || !this.#guest.release(this)) return;
    this.#quota.charge(-1);
    if (this.#destination) this.#guest.destinations.leave(this, this.#destination);
    this.#destination = undefined;
  }

  /** The host's side has failed. */
  #lose(error: unknown): void {
    this.#closeEndpoint();
    this.abort(error as Error);
  }

  abort(reason: Error): void {
    if (this.#state !== "resetting") this.#guest.reportReset(this, reason);
    this.#reset();
  }

  get waitingBytes(): number {
    return this.#hasOutput() ? this.#backlog.length : 0;
  }

  evict(reason: Error): void {
    this.#guest.reportReset(this, reason);
    // The connection's quota is needed now, so the flow does not stay to send its own RST.
    if (this.#state !== "detached") this.#guest.receiver.refuse(this);
    this.destroy();
  }

  #reset(): void {
    if (this.#state !== "detached") {
      this.#state = "resetting";
      this.#guest.receiver.schedule(this);
    }
    this.#stopWaiting();
    this.#settle();
  }

  detach(): void {
    this.#state = "detached";
    this.#destination?.orphans.add(this);
    this.#guest.flows.remove(this);
    this.#guest.receiver.cancel(this);
    this.#stopWaiting();
    this.#settle();
  }

  /** Ends everything now, whatever waits. */
  destroy(): void {
    this.#closeEndpoint();
    this.detach();
  }

  #stopWaiting(): void {
    clearTimeout(this.#timer);
    this.#window.close();
    this.#dialing?.[Symbol.dispose]();
    this.#timer = this.#dialing = undefined;
  }

  #closeEndpoint(): void {
    this.#backlog.clear();
    this.#endpoint?.close();
    this.#endpoint = undefined;
  }
}
