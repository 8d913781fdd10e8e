/**
 * Accounts for waiting data by its destination, so that a service that hangs costs only its own connections.
 *
 * Data stays after its sender has closed the connection, and even after that guest is gone. Two rules keep it bounded.
 * A service that holds half of the memory or connections gets no new connections, which loses nothing. If a limit is
 * reached all the same, the guest waits, or its new connection is refused, for as long as the destination that holds the
 * most is reading. If that is not reading, its connections are evicted, and their data is lost.
 */
import { type Account, HUNG_AFTER_MS } from "./limits.ts";

/** An end of a connection is the service that listens on a port, or one of that port's clients. */
export type Role = "service" | "clients";

/** A connection with data for a destination. */
export interface Sender {
  readonly waitingBytes: number;
  /** Ends the connection and discards its data. */
  evict(reason: Error): void;
}

/** The service that listens on a port, or all the clients of one. */
export class Destination implements Account {
  bytes = 0;
  /** When it last took some of the data that waits. */
  lastReadAt = -Infinity;
  /** When `bytes` last rose from 0. Time before that does not count towards a hang. */
  waitingSince = 0;
  /** The connections whose data has had to wait for this destination. */
  readonly senders = new Set<Sender>();
  /** Those of them that the sending guest has closed or reset, oldest first. */
  readonly orphans = new Set<Sender>();

  constructor(readonly name: string, readonly role: Role, readonly total: Account) {}

  charge(amount: number): void {
    if (this.bytes === 0) this.waitingSince = performance.now();
    this.bytes += amount;
    this.total.charge(amount);
  }
}

export interface DestinationLimits {
  readonly maxBufferedBytes: number;
  readonly maxConnections: number;
  /** The memory at which eviction starts. It is `maxBufferedBytes`, unless that is too little for one connection. */
  readonly evictionBytes: number;
}

export class Destinations implements Account {
  readonly #limits: DestinationLimits;
  readonly #byName = new Map<string, Destination>();
  readonly #onBelowLimit: (() => void) | undefined;
  #bytes = 0;
  /** Runs while the memory is exhausted, until the largest destination would count as hung. */
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** @param onBelowLimit Lets the senders go on after {@link exhausted}. Without it they cannot wait, and eviction is at once. */
  constructor(limits: DestinationLimits, onBelowLimit?: () => void) {
    this.#limits = limits;
    this.#onBelowLimit = onBelowLimit;
  }

  get exhausted(): boolean {
    return this.#bytes >= this.#limits.evictionBytes;
  }

  charge(amount: number): void {
    this.#bytes += amount;
    if (this.#timer === undefined || this.exhausted) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#onBelowLimit!();
  }

  /** Adds `sender` to a destination. For either role, `cid` and `port` are those of the end that listens. */
  join(sender: Sender, role: Role, cid: number, port: number): Destination {
    const name = nameOf(role, cid, port);
    const destination = this.#byName.getOrInsertComputed(name, () => new Destination(name, role, this));
    destination.senders.add(sender);
    return destination;
  }

  leave(sender: Sender, destination: Destination): void {
    destination.orphans.delete(sender);
    destination.senders.delete(sender);
    if (destination.senders.size === 0) this.#byName.delete(destination.name);
  }

  /** Returns an error if a new connection to this service must be refused. */
  refusal(cid: number, port: number): Error | undefined {
    const destination = this.#byName.size > 0 ? this.#byName.get(nameOf("service", cid, port)) : undefined;
    if (!destination) return undefined;
    const { name, bytes, orphans, senders } = destination;
    if (2 * bytes < this.#limits.maxBufferedBytes && 2 * orphans.size < this.#limits.maxConnections) return undefined;
    const unread = senders.values().reduce((sum, sender) => sum + sender.waitingBytes, 0);
    return new Error(`Cannot connect to ${name}: it has not read ${unread} bytes of earlier connections`);
  }

  /** Evicts connections until the memory is under its limit, unless it is worth waiting for them to be read. */
  reclaimMemory(): void {
    while (this.exhausted) {
      const destination = largest(this.#byName.values(), ({ bytes }) => bytes);
      if (!destination) return;
      const waitMs = Math.max(destination.lastReadAt, destination.waitingSince) + HUNG_AFTER_MS - performance.now();
      if (this.#onBelowLimit && waitMs > 0) {
        clearTimeout(this.#timer);
        this.#timer = setTimeout(() => this.reclaimMemory(), waitMs);
        return;
      }
      const sender = largest(destination.senders, ({ waitingBytes }) => waitingBytes)!;
      evict(sender, destination, "memory");
    }
  }

  /** Evicts one orphan, if orphans take up half of the connections that the guest may open, and their service is not reading. */
  reclaimConnection(): void {
    const services = this.#byName.values().filter(({ role }) => role === "service").toArray();
    if (2 * services.reduce((sum, { orphans }) => sum + orphans.size, 0) < this.#limits.maxConnections) return;
    const destination = largest(services, ({ orphans }) => orphans.size)!;
    if (performance.now() - destination.lastReadAt < HUNG_AFTER_MS) return;
    const [oldest] = destination.orphans;
    evict(oldest, destination, "connections");
  }
}

function nameOf(role: Role, cid: number, port: number): string {
  return `${role === "clients" ? "the clients of " : ""}port ${port} of CID ${cid}`;
}

function evict(sender: Sender, { name }: Destination, resource: string): void {
  sender.evict(new Error(`${sender.waitingBytes} unread bytes for ${name} are discarded to free ${resource}`));
}

/** Returns `undefined` if every size is 0. */
function largest<T>(items: Iterable<T>, sizeOf: (item: T) => number): T | undefined {
  let best: T | undefined;
  for (const item of items) if (sizeOf(item) > (best ? sizeOf(best) : 0)) best = item;
  return best;
}
