/**
 * A connection between a guest and the host. README.md follows one from its opening to its close.
 *
 * | From                 | Event                                                        | To         |
 * | -------------------- | ------------------------------------------------------------ | ---------- |
 * |                      | The guest sends REQUEST.                                     | connecting |
 * |                      | The host connects to the guest.                              | requesting |
 * | connecting           | The host accepts. The guest will get RESPONSE.               | open       |
 * | requesting           | The guest sends RESPONSE.                                    | open       |
 * | connecting           | The host refuses, or CONNECT_TIMEOUT_MS pass.                | resetting  |
 * | requesting           | CONNECT_TIMEOUT_MS pass.                                     | resetting  |
 * | open                 | The host has closed, and the guest has all of its data.      | closing    |
 * | open                 | Both sides have stopped sending, and all data is delivered.  | closing    |
 * | open, closing        | The guest has shut down both ways, and the backlog is empty. | resetting  |
 * | closing              | CLOSE_TIMEOUT_MS pass.                                       | resetting  |
 * | any before resetting | The guest breaks the protocol, or the endpoint fails.        | resetting  |
 * | resetting            | The guest has been sent RST.                                 | detached   |
 * | any before detached  | The guest sends RST, or its driver is gone.                  | detached   |
 * | any before detached  | The guest reuses the address for a new connection.           | detached   |
 * | detached             | The host has taken the backlog, or will never read it.       | closed     |
 * | any                  | The flow is evicted, or the server shuts down.               | closed     |
 *
 * Five methods end a flow:
 *
 * | Method  | Reports an error | Sends RST | Delivers the backlog |
 * | ------- | ---------------- | --------- | -------------------- |
 * | #reset  | no               | yes       | yes                  |
 * | abort   | yes              | yes       | yes                  |
 * | detach  | no               | no        | yes                  |
 * | evict   | yes              | yes       | no                   |
 * | destroy | no               | no        | no                   |
 */
import { type ChainBatch, GuestError, Readiness } from "../../mod.ts";
import { Backlog } from "./backlog.ts";
import type { Destination, Destinations, Role, Sender } from "./destinations.ts";
import { BROKEN, type Dialer, type Endpoint } from "./endpoint.ts";
import { Flow, type FlowAddress, type FlowTable, Pending, resetError } from "./flow.ts";
import { CLOSE_TIMEOUT_MS, CONNECT_TIMEOUT_MS, type Quota } from "./limits.ts";
import * as P from "./packet.ts";
import { ReceiveWindow } from "./receive_window.ts";
import { DELIVERY_BYTES, type Receiver } from "./receiver.ts";

const { READABLE, WRITABLE, HANGUP } = Readiness;

type State = "connecting" | "requesting" | "open" | "closing" | "resetting" | "detached" | "closed";

/**
 * Whether the endpoint has something for the guest. A `readable` endpoint that says so again before it has been read
 * becomes `unwatched`, so that a slow guest does not make the event loop spin. A read ends both of these states.
 */
type HostData = "empty" | "readable" | "unwatched";

/** What one guest's connections to the host share. */
export interface HostFlowContext {
  readonly cid: number;
  /** The credit that the guest gets on each connection. */
  readonly bufferSize: number;
  readonly flows: FlowTable;
  readonly receiver: Receiver;
  /** Accounts for the guest's data that waits for the host. */
  readonly destinations: Destinations;
  /** Accounts for messages of which the guest has sent only a part. The host is not to blame for those. */
  readonly partialMessageQuota: Quota;
  /** Called once for each flow, when it reaches the state `closed`. */
  onClosed(flow: HostFlow): void;
  report(error: Error): void;
}

export class HostFlow extends Flow implements Sender {
  readonly hostRole: Role;
  readonly #context: HostFlowContext;
  #state: State;
  #endpoint: Endpoint | undefined;
  #connectAttempt: Disposable | void = undefined;
  /** The time limit of the states `requesting` and `closing`. */
  #timer: ReturnType<typeof setTimeout> | undefined;
  /** The control packets that wait for a receive buffer, as bits of {@link Pending}. */
  #pending = 0;

  // From the guest to the host.
  readonly #backlog: Backlog;
  /** Set from the first time that data has to wait for the host. */
  #destination: Destination | undefined;
  /** How many of the guest's bytes have been passed on or discarded, and the last such count that the guest was sent. */
  #fwdCnt = 0;
  #sentFwdCnt = 0;
  /** The SHUTDOWN flags that the guest has sent, and those of them that have been applied to the endpoint. */
  #guestShutdown = 0;
  #appliedShutdown = 0;

  // From the host to the guest.
  readonly #window: ReceiveWindow;
  #hostData: HostData = "empty";
  /** The host has closed its end. What it wrote before may not have been read yet. */
  #hungUp = false;
  /** The SHUTDOWN flags that describe the host's end, and those of them that the guest has been sent. */
  #hostShutdown = 0;
  #sentShutdown = 0;

  /** Call {@link connectToHost} next if the host is the service, and otherwise {@link connectToGuest}. */
  constructor(context: HostFlowContext, address: FlowAddress, hostRole: Role) {
    super(address);
    this.hostRole = hostRole;
    this.#context = context;
    this.#state = hostRole === "service" ? "connecting" : "requesting";
    this.#backlog = new Backlog(context.destinations);
    this.#window = new ReceiveWindow(address.type);
    context.flows.add(this);
  }

  connectToHost(dialer: Dialer): void {
    this.#connectAttempt = dialer(this, (endpoint) => {
      if (!endpoint) return this.#reset();
      this.#state = "open";
      this.#attach(endpoint, Pending.RESPONSE);
    });
  }

  connectToGuest(endpoint: Endpoint): void {
    this.#timer = setTimeout(() => this.#reset(), CONNECT_TIMEOUT_MS);
    this.#attach(endpoint, Pending.REQUEST);
  }

  #attach(endpoint: Endpoint, firstPacket: number): void {
    this.#endpoint = endpoint;
    endpoint.listener = (ready) => this.#onEndpointReady(ready);
    this.#pending = firstPacket;
    this.#update();
  }

  #isEstablished(): boolean {
    return this.#state === "open" || this.#state === "closing";
  }

  updateCredit(header: P.Header): void {
    this.#window.update(header);
  }

  receiveControl({ op, flags }: P.Header): void {
    if (this.#state === "resetting") return;
    if (op === P.OP_RESPONSE && this.#state === "requesting" && !(this.#pending & Pending.REQUEST)) {
      clearTimeout(this.#timer);
      this.#state = "open";
      this.#endpoint!.accepted();
    } else if (op === P.OP_SHUTDOWN && this.#isEstablished()) {
      this.#guestShutdown |= flags & P.SHUTDOWN_BOTH;
    } else if (op === P.OP_CREDIT_REQUEST && this.#isEstablished()) {
      this.#pending |= Pending.CREDIT_UPDATE;
    } else if (op !== P.OP_CREDIT_UPDATE || !this.#isEstablished()) {
      return this.abort(new GuestError(`the guest sent operation ${op} out of turn`));
    }
    this.#update();
  }

  hasRoom(length: number): boolean {
    return this.#backlog.length + length <= this.#context.bufferSize;
  }

  receiveData(data: ChainBatch, boundary: number): void {
    if (this.#state === "resetting") return;
    if (!this.#isEstablished() || this.#guestShutdown & P.SHUTDOWN_SEND) {
      return this.abort(new GuestError("the guest sent data out of turn"));
    }
    const complete = this.type === P.TYPE_STREAM || boundary !== 0;
    if (complete && this.#backlog.length === 0 && data.length > 0) {
      const { length } = data;
      if (this.#write(data, boundary) < length) this.#buffer(data, boundary);
    } else {
      const wasWaiting = this.#hasDataForHost();
      this.#buffer(data, boundary);
      if (!wasWaiting) this.#flushBacklog();
    }
    this.#update();
    if (this.#destination) this.#context.destinations.reclaimMemory();
  }

  /** Adds `data` to the backlog, or discards it if the host will never read it. */
  #buffer(data: ChainBatch, boundary: number): void {
    if (this.#hostReceives()) this.#backlog.append(data, boundary);
    else this.#fwdCnt = this.#fwdCnt + data.length | 0;
  }

  #hostReceives(): boolean {
    return this.#endpoint !== undefined && !(this.#hostShutdown & P.SHUTDOWN_RECEIVE);
  }

  /** Whether the backlog holds something that can be written to the host. A part of a message cannot. */
  #hasDataForHost(): boolean {
    return this.type === P.TYPE_STREAM ? this.#backlog.length > 0 : this.#backlog.frontBoundary !== 0;
  }

  #flushBacklog(): void {
    while (this.#hasDataForHost()) {
      const front = this.#backlog.front();
      const { length } = front;
      const count = this.#write(front, this.#backlog.frontBoundary);
      if (count > 0) this.#backlog.consume(count);
      if (count > 0 && this.#destination) this.#destination.lastReadAt = performance.now();
      if (count < length) return;
    }
  }

  /** Returns how many bytes the host took. */
  #write(data: ChainBatch | Uint8Array, boundary: number): number {
    let count = BROKEN;
    try {
      if (this.#hostReceives()) count = this.#endpoint!.write(data, boundary);
    } catch (error) {
      this.#onEndpointError(error);
    }
    if (count === BROKEN) this.#onHostStoppedReceiving();
    else this.#fwdCnt = this.#fwdCnt + count | 0;
    return Math.max(count, 0);
  }

  #onHostStoppedReceiving(): void {
    this.#hostShutdown |= P.SHUTDOWN_RECEIVE;
    this.#fwdCnt = this.#fwdCnt + this.#backlog.length | 0;
    this.#backlog.clear();
  }

  #onEndpointReady(ready: number): void {
    if (ready & HANGUP) this.#hungUp = true;
    if (ready & (READABLE | HANGUP)) {
      const wouldSpin = this.#hostData !== "empty" && !this.#endpoint?.becomeEdgeTriggered?.();
      this.#hostData = wouldSpin ? "unwatched" : "readable";
    }
    if (ready & (WRITABLE | HANGUP)) this.#flushBacklog();
    this.#update();
  }

  /** Whether the direction from the host to the guest is open. */
  #readsFromHost(): boolean {
    return this.#state === "open" && !(this.#hostShutdown & P.SHUTDOWN_SEND)
      && !(this.#guestShutdown & P.SHUTDOWN_RECEIVE);
  }

  #canDeliverData(): boolean {
    return this.#hostData !== "empty" && this.#readsFromHost() && this.#window.credit > 0 && !this.#window.blocked;
  }

  deliver(): boolean {
    if (this.#state === "resetting") {
      if (!this.#send(P.OP_RST)) return false;
      this.detach();
      return true;
    }
    if (this.#pending & Pending.REQUEST && !this.#send(P.OP_REQUEST)) return false;
    if (this.#pending & Pending.RESPONSE && !this.#send(P.OP_RESPONSE)) return false;
    if (this.#canDeliverData() && !this.#deliverData()) return false;
    if (this.#hostShutdown !== this.#sentShutdown && this.#isEstablished()) {
      if (!this.#send(P.OP_SHUTDOWN, this.#hostShutdown)) return false;
      this.#sentShutdown = this.#hostShutdown;
    }
    if (this.#pending & Pending.CREDIT_REQUEST && !this.#send(P.OP_CREDIT_REQUEST)) return false;
    if (this.#pending & Pending.CREDIT_UPDATE && !this.#send(P.OP_CREDIT_UPDATE)) return false;
    this.#update();
    return true;
  }

  #send(op: number, flags = 0): boolean {
    const { receiver, bufferSize } = this.#context;
    if (!receiver.sendControl(this, op, flags, bufferSize, this.#fwdCnt)) return false;
    this.#onSent(op);
    return true;
  }

  /** Every packet carries the credit, so any packet does the work of a CREDIT_UPDATE. */
  #onSent(op: number): void {
    this.#sentFwdCnt = this.#fwdCnt;
    this.#pending &= ~(1 << op | Pending.CREDIT_UPDATE);
  }

  /** Reads from the endpoint straight into receive buffers. Returns `false` if the guest has none. */
  #deliverData(): boolean {
    const { receiver, bufferSize } = this.#context;
    const endpoint = this.#endpoint!;
    let count: number | undefined;
    try {
      // A message is delivered whole if it can be, which saves a copy.
      const size = endpoint.readSize(this.#window.bufAlloc);
      const fairSize = this.type === P.TYPE_STREAM ? Math.min(size, DELIVERY_BYTES) : size;
      if (!receiver.reserve(Math.min(fairSize, this.#window.credit), this.#window.maxPayload)) return false;
      try {
        count = endpoint.read(receiver.room);
      } finally {
        receiver.commit(this, endpoint.boundary, bufferSize, this.#fwdCnt);
      }
    } catch (error) {
      this.#onEndpointError(error);
      return true;
    }
    this.#hostData = endpoint.hasMore ? "readable" : "empty";
    if (count === 0) {
      this.#hostShutdown |= P.SHUTDOWN_SEND;
      if (this.#hungUp) this.#onHostStoppedReceiving();
    } else if (count !== undefined) {
      this.#window.record(count, endpoint.boundary);
      this.#onSent(P.OP_RW);
    }
    return true;
  }

  /** Runs after every event. It makes the transitions that are due, and says what the flow waits for next. */
  #update(): void {
    try {
      if (this.#isEstablished()) this.#updateEstablished();
      else if (this.#state === "resetting" || this.#state === "detached") this.#updateAfterReset();
      else if (this.#state === "requesting" && this.#pending) this.#context.receiver.schedule(this);
    } catch (error) {
      this.#onEndpointError(error);
    }
  }

  #updateEstablished(): void {
    const hasDataForHost = this.#hasDataForHost();
    if (!this.#chargeBacklog(hasDataForHost)) {
      return this.abort(new GuestError("the guest has too many unfinished messages"));
    }
    if (this.#guestShutdown !== this.#appliedShutdown) this.#applyGuestShutdown(hasDataForHost);
    if (this.#appliedShutdown === P.SHUTDOWN_BOTH) return this.#reset();

    if (this.#readsFromHost() && this.#endpoint!.ended) this.#hostShutdown |= P.SHUTDOWN_SEND;
    const reads = this.#readsFromHost();
    // Nothing more goes to the guest. If nothing more can go to the host either, because the host has hung up or the
    // guest has shut down its sending, that counts as a close by the host.
    if (!reads && !hasDataForHost && (this.#hungUp || this.#appliedShutdown & P.SHUTDOWN_SEND)) {
      this.#hostShutdown = P.SHUTDOWN_BOTH;
    }
    if (this.#hostShutdown === P.SHUTDOWN_BOTH && this.#state === "open") this.#startClosing();

    let interest = hasDataForHost ? WRITABLE : 0;
    if (reads && this.#hostData !== "unwatched") interest |= READABLE;
    if (!reads && !this.#hungUp) interest |= HANGUP;
    this.#endpoint?.want(interest);
    if (this.#needsCreditUpdate()) this.#pending |= Pending.CREDIT_UPDATE;
    if (this.#hostData !== "empty" && reads && this.#window.blocked) this.#requestCreditLater();
    if (this.#pending || this.#hostShutdown !== this.#sentShutdown || this.#canDeliverData()) {
      this.#context.receiver.schedule(this);
    }
  }

  /** Charges the backlog to whoever it waits for. Returns `false` if that is the guest, and its quota is used up. */
  #chargeBacklog(hasDataForHost: boolean): boolean {
    const { destinations, partialMessageQuota, cid } = this.#context;
    if (hasDataForHost) {
      this.#destination ??= this.hostRole === "service"
        ? destinations.join(this, "service", this.peerCid, this.peerPort)
        : destinations.join(this, "clients", cid, this.guestPort);
      if (this.#guestShutdown === P.SHUTDOWN_BOTH) this.#destination.orphans.add(this);
    }
    const partial = !hasDataForHost && this.#backlog.length > 0;
    this.#backlog.chargeTo(partial ? partialMessageQuota : this.#destination ?? destinations);
    return !(partial && partialMessageQuota.exhausted);
  }

  /** The host learns at once that the guest receives no more, but sees the end of the data only after the backlog. */
  #applyGuestShutdown(hasDataForHost: boolean): void {
    const due = this.#guestShutdown & ~this.#appliedShutdown & (hasDataForHost ? P.SHUTDOWN_RECEIVE : P.SHUTDOWN_BOTH);
    this.#appliedShutdown |= due;
    if (due & P.SHUTDOWN_SEND) this.#endpoint?.endWrites();
    // With both flags applied, the endpoint is about to be closed, which ends its reads too. But closing a socket with
    // unread data would give the host ECONNRESET instead of the end of the stream.
    const closeWillDo = this.#appliedShutdown === P.SHUTDOWN_BOTH && this.#hostData === "empty";
    if (due & P.SHUTDOWN_RECEIVE && !closeWillDo) this.#endpoint?.endReads();
  }

  /** Whether there is credit to return to a guest that believes half of its credit to be used. */
  #needsCreditUpdate(): boolean {
    // Linux has no more in flight than its own buffer holds, however much credit it gets.
    const credit = Math.min(this.#context.bufferSize, this.#window.bufAlloc);
    const unreported = this.#fwdCnt - this.#sentFwdCnt | 0;
    return unreported > 0 && 2 * (unreported + this.#backlog.length) >= credit;
  }

  #requestCreditLater(): void {
    this.#window.requestCreditLater(() => {
      this.#pending |= Pending.CREDIT_REQUEST;
      this.#update();
    });
  }

  #startClosing(): void {
    this.#state = "closing";
    this.#closeEndpoint();
    this.#timer = setTimeout(() => this.#reset(), CLOSE_TIMEOUT_MS);
  }

  /** The connection is over for the guest, but the endpoint stays open until the host has taken the backlog. */
  #updateAfterReset(): void {
    if (this.#hasDataForHost()) {
      if (!(this.#appliedShutdown & P.SHUTDOWN_RECEIVE)) this.#endpoint?.endReads();
      this.#appliedShutdown |= P.SHUTDOWN_RECEIVE;
      return this.#endpoint?.want(WRITABLE);
    }
    // If the guest had ended its data before the reset, a script's stream ends rather than fails.
    if (this.#guestShutdown & ~this.#appliedShutdown & P.SHUTDOWN_SEND) this.#endpoint?.endWrites();
    this.#closeEndpoint();
    if (this.#state !== "detached") return;
    this.#state = "closed";
    if (this.#destination) this.#context.destinations.leave(this, this.#destination);
    this.#destination = undefined;
    this.#context.onClosed(this);
  }

  #onEndpointError(error: unknown): void {
    this.#closeEndpoint();
    this.abort(error as Error);
  }

  abort(reason: Error): void {
    if (this.#state !== "resetting") this.#context.report(resetError(this.#context.cid, this, reason));
    this.#reset();
  }

  get waitingBytes(): number {
    return this.#hasDataForHost() ? this.#backlog.length : 0;
  }

  evict(reason: Error): void {
    const { cid, receiver, report } = this.#context;
    report(resetError(cid, this, reason));
    // Another connection may need this one's quota now, so the flow does not stay to send its own RST.
    if (this.#state !== "detached") receiver.queueReset(this);
    this.destroy();
  }

  #reset(): void {
    if (this.#state !== "detached" && this.#state !== "closed") {
      this.#state = "resetting";
      this.#context.receiver.schedule(this);
    }
    this.#cancelTimers();
    this.#update();
  }

  detach(): void {
    if (this.#state === "closed") return;
    this.#state = "detached";
    this.#destination?.orphans.add(this);
    this.#context.flows.remove(this);
    this.#context.receiver.cancel(this);
    this.#cancelTimers();
    this.#update();
  }

  /** Closes the flow at once, and discards its backlog. */
  destroy(): void {
    this.#closeEndpoint();
    this.detach();
  }

  /** A connect to the host that is under way is given up too. */
  #cancelTimers(): void {
    clearTimeout(this.#timer);
    this.#window.close();
    this.#connectAttempt?.[Symbol.dispose]();
    this.#timer = this.#connectAttempt = undefined;
  }

  #closeEndpoint(): void {
    this.#backlog.clear();
    this.#endpoint?.close();
    this.#endpoint = undefined;
  }
}
