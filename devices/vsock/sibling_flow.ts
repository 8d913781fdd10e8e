import { type ChainBatch, GuestError } from "../../mod.ts";
import { Backlog } from "./backlog.ts";
import type { Destination, Sender } from "./destinations.ts";
import { Flow, type FlowAddress } from "./flow.ts";
import type { Guest } from "./guest.ts";
import { CONNECT_TIMEOUT_MS, MAX_BUFFER_SIZE, type Quota } from "./limits.ts";
import * as P from "./packet.ts";
import { ReceiveWindow } from "./receive_window.ts";
import { DELIVERY_BYTES } from "./receiver.ts";

/**
 * One end of a connection between two guests, with what waits for that end's guest.
 *
 * The two drivers keep the connection's state and grant each other credit, as if nothing were between them. This only
 * cuts data to the receiver's buffers, holds it while there are none or too many messages are unread, and resets one guest when the other goes away.
 */
export class SiblingFlow extends Flow implements Sender {
  readonly #guest: Guest;
  /** That of the guest that opened the connection. Each end counts as half. */
  readonly #quota: Quota;
  readonly #backlog: Backlog;
  /** Set from the first time that messages have to wait for the reader. */
  #destination: Destination | undefined;
  #other!: SiblingFlow;
  #openedHere = false;
  #attached = true;
  readonly #window: ReceiveWindow;
  /** The count of bytes that this end's guest had been given when the other guest was last due more credit for them. */
  #deliveredAtUpdate = 0;

  /** REQUEST or RESPONSE, until it has been sent. */
  #greeting = 0;
  #answered = false;
  #connectTimer: ReturnType<typeof setTimeout> | undefined;
  /** The SHUTDOWN flags that this end's guest has sent. */
  #guestShutdown = 0;
  /** A boundary that came on its own, after its message had been delivered. */
  #emptyEndDue = 0;
  #creditUpdateDue = false;
  #creditRequestDue = false;
  #shutdownDue = 0;
  #sentShutdown = 0;
  #resetDue = false;

  private constructor(guest: Guest, address: FlowAddress, quota: Quota) {
    super(address);
    this.#guest = guest;
    this.#backlog = new Backlog(guest.bytesFromSiblings);
    this.#window = new ReceiveWindow(address.type);
    (this.#quota = quota).charge(0.5);
    guest.flows.add(this);
  }

  /** Passes a request on, unless its address is still in use at the other end. */
  static open(from: Guest, to: Guest, address: FlowAddress, request: P.Header): boolean {
    const { guestPort, peerPort, type } = address;
    if (from === to && guestPort === peerPort) return false;
    // The reset of an earlier connection may be all that is left of it.
    to.flows.find(peerPort, from.cid, guestPort)?.deliver();
    if (to.flows.find(peerPort, from.cid, guestPort)) return false;
    const near = new SiblingFlow(from, address, from.opened);
    const far = new SiblingFlow(to, { guestPort: peerPort, peerCid: from.cid, peerPort: guestPort, type }, from.opened);
    near.#other = far;
    far.#other = near;
    near.#openedHere = near.#answered = true;
    near.noteCredit(request);
    far.#greeting = P.OP_REQUEST;
    // Linux sends nothing when it gives up on a connect, so requests to a paused sibling would pile up.
    far.#connectTimer = setTimeout(
      () => near.abort(new Error(`CID ${to.cid} has not answered the request in time`)),
      CONNECT_TIMEOUT_MS,
    );
    to.receiver.schedule(far);
    return true;
  }

  noteCredit(header: P.Header): void {
    this.#window.update(header);
    if (this.#backlog.length > 0) this.#guest.receiver.schedule(this);
  }

  /** The buffer size that the other guest is told, which never gives it credit for more than the backlog may hold. */
  #bufAlloc(): number {
    return Math.min(this.#window.bufAlloc, this.#window.unread + MAX_BUFFER_SIZE);
  }

  receiveControl({ op, flags }: P.Header): void {
    const other = this.#other;
    if (op === P.OP_SHUTDOWN) this.#guestShutdown |= flags;
    if (!other.#listens()) return;
    if (op === P.OP_SHUTDOWN) other.#shutdownDue |= flags & P.SHUTDOWN_BOTH;
    else if (op === P.OP_CREDIT_UPDATE) other.#creditUpdateDue = true;
    else if (op === P.OP_CREDIT_REQUEST) other.#creditRequestDue = true;
    else if (op === P.OP_RESPONSE && !this.#answered) other.#greeting = op;
    else return this.abort(new GuestError(`the guest sent operation ${op} out of turn`));
    this.#answered = true;
    clearTimeout(this.#connectTimer);
    other.#guest.receiver.schedule(other);
  }

  #listens(): boolean {
    return this.#attached && !this.#resetDue;
  }

  hasRoom(length: number): boolean {
    return this.#other.#backlog.length + length <= MAX_BUFFER_SIZE;
  }

  receiveData(data: ChainBatch, boundary: number): void {
    if (this.#other.#listens()) this.#other.#pass(data, boundary);
  }

  #pass(data: ChainBatch, boundary: number): void {
    const { receiver, bytesFromSiblings } = this.#guest;
    if (data.length === 0) {
      // There is no data to carry the boundary or the credit.
      if (boundary && this.#backlog.length === 0) this.#emptyEndDue = boundary;
      this.#creditUpdateDue = true;
    } else if (this.#canPassAtOnce() && receiver.reserve(data.length, this.#window.maxPayload)) {
      const count = data.copyTo(receiver.room);
      this.#commit(count, data.length === 0 ? boundary : 0);
      if (data.length === 0) return;
    }
    // This is charged to the guest that is slow, so that it cannot hold up the sender's other connections.
    if (bytesFromSiblings.exhausted) return this.abort(new Error("the guest has too much unread data from siblings"));
    this.#backlog.append(data, boundary);
    receiver.schedule(this);
    if (this.#destination) this.#guest.slowReaders.reclaimMemory();
  }

  #canPassAtOnce(): boolean {
    return !this.#greeting && !this.#emptyEndDue && this.#backlog.length === 0 && !this.#window.blocked;
  }

  deliver(): boolean {
    if (this.#greeting && !this.#send(this.#greeting)) return false;
    this.#greeting = 0;
    if (this.#emptyEndDue && !this.#send(P.OP_RW, this.#emptyEndDue)) return false;
    if (this.#emptyEndDue) this.#window.record(0, this.#emptyEndDue);
    this.#emptyEndDue = 0;
    if (this.#backlog.length > 0 && !this.#window.blocked) {
      const { receiver } = this.#guest;
      const front = this.#backlog.front();
      if (!receiver.reserve(Math.min(front.length, DELIVERY_BYTES), this.#window.maxPayload)) return false;
      const count = receiver.room.write(front);
      this.#commit(count, count === front.length ? this.#backlog.frontBoundary : 0);
      this.#backlog.consume(count);
      if (this.#backlog.length > 0) return false;
    }
    if (this.#creditRequestDue && !this.#send(P.OP_CREDIT_REQUEST)) return false;
    this.#creditRequestDue = false;
    if (this.#creditUpdateDue && !this.#send(P.OP_CREDIT_UPDATE)) return false;
    if (this.#guestShutdown & P.SHUTDOWN_RECEIVE) this.#backlog.clear();
    if (this.#backlog.length > 0) return this.#waitForReader();
    if (this.#shutdownDue && !this.#send(P.OP_SHUTDOWN, this.#shutdownDue)) return false;
    this.#shutdownDue = 0;
    if (!this.#resetDue) return true;
    if (!this.#send(P.OP_RST)) return false;
    this.#leave();
    return true;
  }

  /** The end of the connection must follow the messages that wait. That nobody reads any more is said at once. */
  #waitForReader(): boolean {
    this.#chargeReader();
    if (this.#backlog.length === 0) return true;
    const flags = (this.#resetDue ? P.SHUTDOWN_BOTH : this.#shutdownDue) & P.SHUTDOWN_RECEIVE;
    if (flags & ~this.#sentShutdown && !this.#send(P.OP_SHUTDOWN, flags)) return false;
    this.#sentShutdown |= flags;
    this.#window.requestCreditLater(() => {
      this.#creditRequestDue = true;
      this.#guest.receiver.schedule(this);
    });
    return true;
  }

  /** This may evict the connection. */
  #chargeReader(): void {
    const { slowReaders, cid } = this.#guest;
    this.#destination ??= this.#openedHere
      ? slowReaders.join(this, "clients", this.peerCid, this.peerPort)
      : slowReaders.join(this, "service", cid, this.guestPort);
    if (this.#resetDue || this.#shutdownDue === P.SHUTDOWN_BOTH) this.#destination.orphans.add(this);
    this.#backlog.chargeTo(this.#destination);
    slowReaders.reclaimMemory();
  }

  #send(op: number, flags = 0): boolean {
    if (!this.#guest.receiver.sendControl(this, op, flags, this.#other.#bufAlloc(), this.#other.#window.fwdCnt)) {
      return false;
    }
    if (op !== P.OP_RW) this.#creditUpdateDue = false;
    return true;
  }

  #commit(count: number, boundary: number): void {
    const other = this.#other;
    this.#guest.receiver.commit(this, boundary, other.#bufAlloc(), other.#window.fwdCnt);
    this.#window.record(count, boundary);
    const { bufAlloc, sent } = this.#window;
    // A guest whose buffer is larger than the sender is told does not know that the sender runs out, and sends no update.
    if (bufAlloc <= MAX_BUFFER_SIZE || sent - this.#deliveredAtUpdate >>> 0 < MAX_BUFFER_SIZE / 4) return;
    this.#deliveredAtUpdate = sent;
    if (!other.#listens()) return;
    other.#creditUpdateDue = true;
    other.#guest.receiver.schedule(other);
  }

  abort(reason: Error): void {
    if (!this.#listens()) return;
    this.#guest.reportReset(this, reason);
    this.#other.#reset();
    this.#reset();
  }

  get waitingBytes(): number {
    return this.#backlog.length;
  }

  evict(reason: Error): void {
    this.#guest.reportReset(this, reason);
    this.#backlog.clear();
    this.#other.#reset();
    this.#resetDue = true;
    this.#guest.receiver.schedule(this);
  }

  detach(): void {
    this.#leave();
    this.#other.#reset();
  }

  #reset(): void {
    if (!this.#listens()) return;
    // A guest that never heard of the connection need not hear of its end.
    if (this.#greeting === P.OP_REQUEST) return this.#leave();
    this.#resetDue = true;
    this.#guest.receiver.schedule(this);
  }

  #leave(): void {
    if (!this.#attached) return;
    this.#attached = false;
    clearTimeout(this.#connectTimer);
    this.#backlog.clear();
    this.#window.close();
    if (this.#destination) this.#guest.slowReaders.leave(this, this.#destination);
    this.#guest.flows.remove(this);
    this.#guest.receiver.cancel(this);
    this.#quota.charge(-0.5);
  }
}
