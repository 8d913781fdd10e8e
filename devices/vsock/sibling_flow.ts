/**
 * One end of a connection between two guests. It holds what waits to be delivered to that end's guest.
 *
 * The two drivers shut the connection down and grant each other credit as if nothing were between them. The back end
 * only relays their packets, cuts data to fit the receive buffers, and holds it while the guest has no buffer or too many
 * unread messages.
 *
 * | From             | Event                                                                    | To         |
 * | ---------------- | ------------------------------------------------------------------------ | ---------- |
 * |                  | This end's guest sends REQUEST.                                          | open       |
 * |                  | The other guest sends REQUEST.                                           | requesting |
 * | requesting       | This end's guest answers.                                                | open       |
 * | requesting, open | The other end closes, a guest breaks the protocol, or a limit is passed. | resetting  |
 * | requesting       | The same happens before this end's guest has been sent the REQUEST.      | closed     |
 * | resetting        | This end's guest has been sent the backlog, and then RST.                | closed     |
 * | any              | This end's guest sends RST, or its driver is gone.                       | closed     |
 */
import { type ChainBatch, GuestError } from "../../mod.ts";
import { Backlog } from "./backlog.ts";
import type { Destination, Destinations, Role, Sender } from "./destinations.ts";
import { Flow, type FlowAddress, type FlowTable, Pending, resetError } from "./flow.ts";
import { CONNECT_TIMEOUT_MS, MAX_BUFFER_SIZE, type Quota } from "./limits.ts";
import * as P from "./packet.ts";
import { ReceiveWindow } from "./receive_window.ts";
import { DELIVERY_BYTES, type Receiver } from "./receiver.ts";

type State = "requesting" | "open" | "resetting" | "closed";

/** What one guest's ends of its connections to siblings share. */
export interface SiblingFlowContext {
  readonly cid: number;
  readonly flows: FlowTable;
  readonly receiver: Receiver;
  /** Accounts for siblings' messages that wait because a reader in this guest is slow. */
  readonly destinations: Destinations;
  /** Accounts for siblings' data that waits for one of this guest's receive buffers. */
  readonly backlogQuota: Quota;
  /** Counts the connections that this guest has opened. */
  readonly outboundQuota: Quota;
  report(error: Error): void;
}

export class SiblingFlow extends Flow implements Sender {
  readonly #context: SiblingFlowContext;
  /** The role of this end's guest. */
  readonly #role: Role;
  /** The quota of the guest that opened the connection. Each end counts as half a connection. */
  readonly #quota: Quota;
  #other!: SiblingFlow;
  #state: State;
  #connectTimer: ReturnType<typeof setTimeout> | undefined;

  readonly #backlog: Backlog;
  /** Set from the first time that messages have to wait for the reader. */
  #destination: Destination | undefined;
  readonly #window: ReceiveWindow;
  /** The value of `#window.sent` when the back end last granted the other guest credit on behalf of this one. */
  #sentAtLastGrant = 0;

  /** The control packets that wait for a receive buffer, as bits of {@link Pending}. */
  #pending = 0;
  /** The flags of an empty packet that ends a message whose data has all been delivered. */
  #pendingBoundary = 0;
  /** The other guest's SHUTDOWN flags that have to follow the backlog, and those that were sent ahead of it. */
  #pendingShutdown = 0;
  #earlyShutdown = 0;
  /** The SHUTDOWN flags that this end's guest has sent. */
  #guestShutdown = 0;

  private constructor(context: SiblingFlowContext, address: FlowAddress, role: Role, quota: Quota) {
    super(address);
    this.#context = context;
    this.#role = role;
    this.#state = role === "service" ? "requesting" : "open";
    this.#backlog = new Backlog(context.backlogQuota);
    this.#window = new ReceiveWindow(address.type);
    (this.#quota = quota).charge(0.5);
    context.flows.add(this);
  }

  /** Creates both ends and relays the request. Returns `false` if the address is still in use at the other end. */
  static open(from: SiblingFlowContext, to: SiblingFlowContext, address: FlowAddress, request: P.Header): boolean {
    const { guestPort, peerPort, type } = address;
    if (from === to && guestPort === peerPort) return false;
    // An earlier connection with these ports may only be waiting to send its RST.
    to.flows.find(peerPort, from.cid, guestPort)?.deliver();
    if (to.flows.find(peerPort, from.cid, guestPort)) return false;
    const reversed = { guestPort: peerPort, peerCid: from.cid, peerPort: guestPort, type };
    const client = new SiblingFlow(from, address, "clients", from.outboundQuota);
    const service = new SiblingFlow(to, reversed, "service", from.outboundQuota);
    client.#other = service;
    service.#other = client;
    client.updateCredit(request);
    // Linux sends nothing when it gives up on a connect, so requests to a paused sibling would pile up.
    service.#connectTimer = setTimeout(
      () => client.abort(new Error(`CID ${to.cid} has not answered the request in time`)),
      CONNECT_TIMEOUT_MS,
    );
    service.#schedule(Pending.REQUEST);
    return true;
  }

  /** Adds to the pending control packets, and has {@link deliver} called. */
  #schedule(packets = 0): void {
    this.#pending |= packets;
    this.#context.receiver.schedule(this);
  }

  /** Whether the other guest's packets are still relayed to this end's guest. */
  #isLive(): boolean {
    return this.#state === "open" || this.#state === "requesting";
  }

  updateCredit(header: P.Header): void {
    this.#window.update(header);
    if (this.#backlog.length > 0) this.#schedule();
  }

  /** The `buf_alloc` that the other guest is told. It never grants more credit than the backlog may hold. */
  #bufAlloc(): number {
    return Math.min(this.#window.bufAlloc, this.#window.unread + MAX_BUFFER_SIZE);
  }

  receiveControl({ op, flags }: P.Header): void {
    const other = this.#other;
    if (op === P.OP_SHUTDOWN) this.#guestShutdown |= flags;
    if (!other.#isLive()) return;
    if (op === P.OP_SHUTDOWN) other.#pendingShutdown |= flags & P.SHUTDOWN_BOTH;
    else if (op === P.OP_CREDIT_UPDATE) other.#pending |= Pending.CREDIT_UPDATE;
    else if (op === P.OP_CREDIT_REQUEST) other.#pending |= Pending.CREDIT_REQUEST;
    else if (op === P.OP_RESPONSE && this.#state === "requesting") other.#pending |= Pending.RESPONSE;
    else return this.abort(new GuestError(`the guest sent operation ${op} out of turn`));
    if (this.#state === "requesting") {
      this.#state = "open";
      clearTimeout(this.#connectTimer);
    }
    other.#schedule();
  }

  hasRoom(length: number): boolean {
    return this.#other.#backlog.length + length <= MAX_BUFFER_SIZE;
  }

  receiveData(data: ChainBatch, boundary: number): void {
    if (this.#other.#isLive()) this.#other.#relay(data, boundary);
  }

  /** Copies the other guest's data into this guest's receive buffers, and what does not fit into the backlog. */
  #relay(data: ChainBatch, boundary: number): void {
    const { receiver, backlogQuota, destinations } = this.#context;
    if (data.length === 0) {
      // There is no data to carry the boundary or the credit, so each needs a packet of its own.
      if (boundary && this.#backlog.length === 0) this.#pendingBoundary = boundary;
      this.#pending |= Pending.CREDIT_UPDATE;
    } else if (this.#canDeliverAtOnce() && receiver.reserve(data.length, this.#window.maxPayload)) {
      const count = data.copyTo(receiver.room);
      this.#commit(count, data.length === 0 ? boundary : 0);
      if (data.length === 0) return;
    }
    // The quota is the receiving guest's, so that a slow guest cannot hold up the sender's other connections.
    if (backlogQuota.exhausted) return this.abort(new Error("the guest has too much unread data from siblings"));
    this.#backlog.append(data, boundary);
    this.#schedule();
    if (this.#destination) destinations.reclaimMemory();
  }

  #canDeliverAtOnce(): boolean {
    return !(this.#pending & (Pending.REQUEST | Pending.RESPONSE)) && !this.#pendingBoundary
      && this.#backlog.length === 0 && !this.#window.blocked;
  }

  deliver(): boolean {
    if (this.#pending & Pending.REQUEST && !this.#send(P.OP_REQUEST)) return false;
    if (this.#pending & Pending.RESPONSE && !this.#send(P.OP_RESPONSE)) return false;
    if (this.#pendingBoundary) {
      if (!this.#send(P.OP_RW, this.#pendingBoundary)) return false;
      this.#window.record(0, this.#pendingBoundary);
      this.#pendingBoundary = 0;
    }
    if (this.#backlog.length > 0 && !this.#window.blocked && !this.#deliverBacklog()) return false;
    if (this.#pending & Pending.CREDIT_REQUEST && !this.#send(P.OP_CREDIT_REQUEST)) return false;
    if (this.#pending & Pending.CREDIT_UPDATE && !this.#send(P.OP_CREDIT_UPDATE)) return false;
    if (this.#guestShutdown & P.SHUTDOWN_RECEIVE) this.#backlog.clear();
    if (this.#backlog.length > 0) return this.#waitForReader();
    if (this.#pendingShutdown && !this.#send(P.OP_SHUTDOWN, this.#pendingShutdown)) return false;
    this.#pendingShutdown = 0;
    if (this.#state !== "resetting") return true;
    if (!this.#send(P.OP_RST)) return false;
    this.#close();
    return true;
  }

  /** Makes one delivery from the backlog, and returns whether that emptied it. */
  #deliverBacklog(): boolean {
    const { receiver } = this.#context;
    const front = this.#backlog.front();
    if (!receiver.reserve(Math.min(front.length, DELIVERY_BYTES), this.#window.maxPayload)) return false;
    const count = receiver.room.write(front);
    this.#commit(count, count === front.length ? this.#backlog.frontBoundary : 0);
    this.#backlog.consume(count);
    return this.#backlog.length === 0;
  }

  /**
   * The guest has too many unread messages to be sent the backlog. The end of the connection has to wait as well, but the
   * guest is told at once if its peer receives no more, so that its writes fail instead of blocking.
   */
  #waitForReader(): boolean {
    this.#chargeReader();
    if (this.#backlog.length === 0) return true;
    const flags = (this.#state === "resetting" ? P.SHUTDOWN_BOTH : this.#pendingShutdown) & P.SHUTDOWN_RECEIVE;
    if (flags & ~this.#earlyShutdown && !this.#send(P.OP_SHUTDOWN, flags)) return false;
    this.#earlyShutdown |= flags;
    this.#window.requestCreditLater(() => this.#schedule(Pending.CREDIT_REQUEST));
    return true;
  }

  /** Charges the backlog to the reader's port, which may evict this flow. */
  #chargeReader(): void {
    const { destinations, cid } = this.#context;
    this.#destination ??= this.#role === "service"
      ? destinations.join(this, "service", cid, this.guestPort)
      : destinations.join(this, "clients", this.peerCid, this.peerPort);
    if (this.#state === "resetting" || this.#pendingShutdown === P.SHUTDOWN_BOTH) this.#destination.orphans.add(this);
    this.#backlog.chargeTo(this.#destination);
    destinations.reclaimMemory();
  }

  #send(op: number, flags = 0): boolean {
    const other = this.#other;
    if (!this.#context.receiver.sendControl(this, op, flags, other.#bufAlloc(), other.#window.fwdCnt)) return false;
    if (op !== P.OP_RW) this.#pending &= ~(1 << op | Pending.CREDIT_UPDATE);
    return true;
  }

  #commit(count: number, boundary: number): void {
    const other = this.#other;
    this.#context.receiver.commit(this, boundary, other.#bufAlloc(), other.#window.fwdCnt);
    this.#window.record(count, boundary);
    // If this guest's buffer is over MAX_BUFFER_SIZE, the sender is told a smaller one and runs out of credit before
    // this guest sees a reason to grant more. So the back end grants it.
    const { bufAlloc, sent } = this.#window;
    if (bufAlloc <= MAX_BUFFER_SIZE || sent - this.#sentAtLastGrant >>> 0 < MAX_BUFFER_SIZE / 4) return;
    this.#sentAtLastGrant = sent;
    if (other.#isLive()) other.#schedule(Pending.CREDIT_UPDATE);
  }

  abort(reason: Error): void {
    if (this.#isLive()) this.#resetBothEnds(reason);
  }

  get waitingBytes(): number {
    return this.#backlog.length;
  }

  evict(reason: Error): void {
    this.#backlog.clear();
    this.#resetBothEnds(reason);
    // A flow that was resetting already has been waiting for its reader, and can now send its RST.
    this.#schedule();
  }

  #resetBothEnds(reason: Error): void {
    this.#context.report(resetError(this.#context.cid, this, reason));
    this.#other.#reset();
    this.#reset();
  }

  detach(): void {
    this.#close();
    this.#other.#reset();
  }

  #reset(): void {
    if (!this.#isLive()) return;
    // A guest that has not been sent the REQUEST needs no RST.
    if (this.#pending & Pending.REQUEST) return this.#close();
    this.#state = "resetting";
    this.#schedule();
  }

  #close(): void {
    if (this.#state === "closed") return;
    this.#state = "closed";
    const { destinations, flows, receiver } = this.#context;
    clearTimeout(this.#connectTimer);
    this.#backlog.clear();
    this.#window.close();
    if (this.#destination) destinations.leave(this, this.#destination);
    flows.remove(this);
    receiver.cancel(this);
    this.#quota.charge(-0.5);
  }
}
