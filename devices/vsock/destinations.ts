/**
 * A guest's data that waits for the host, by where it goes, so that a service that hangs costs only its own connections.
 *
 * Data stays after the guest has closed its connection, and even after the guest is gone. So a destination that holds
 * half of the guest's memory or connections gets no new connections, which loses nothing. If a limit is reached all the
 * same, the destination that holds the most loses connections and their data.
 */
import type { FlowAddress } from "./flow.ts";
import type { Account } from "./limits.ts";

/** A connection with data for a destination. */
export interface Sender {
  readonly waitingBytes: number;
  /** Ends the connection and discards its data. */
  evict(reason: Error): void;
}

/** A port that the guest connects to, or the host's clients of one port of the guest. */
export class Destination implements Account {
  bytes = 0;
  /** The connections that have had to wait for it, and those of them that the guest has left. */
  readonly senders = new Set<Sender>();
  readonly orphans = new Set<Sender>();

  constructor(readonly name: string, readonly dialed: boolean, readonly total: Account) {}

  charge(amount: number): void {
    this.bytes += amount;
    this.total.charge(amount);
  }
}

export interface DestinationLimits {
  readonly maxBufferedBytes: number;
  readonly maxConnections: number;
  /** Data is discarded only from here on, which is `maxBufferedBytes` unless that is too little for one connection. */
  readonly evictionBytes: number;
}

export class Destinations implements Account {
  readonly #limits: DestinationLimits;
  readonly #byName = new Map<string, Destination>();
  #bytes = 0;

  constructor(limits: DestinationLimits) {
    this.#limits = limits;
  }

  charge(amount: number): void {
    this.#bytes += amount;
  }

  /** `dialed` says that the guest opened the connection. */
  join(sender: Sender, address: FlowAddress, dialed: boolean): Destination {
    const name = dialed ? nameOf(address) : `the clients of the guest's port ${address.guestPort}`;
    const destination = this.#byName.getOrInsertComputed(name, () => new Destination(name, dialed, this));
    destination.senders.add(sender);
    return destination;
  }

  leave(sender: Sender, destination: Destination): void {
    destination.orphans.delete(sender);
    destination.senders.delete(sender);
    if (destination.senders.size === 0) this.#byName.delete(destination.name);
  }

  /** Why the guest may not connect to `address` now, if it may not. */
  refusal(address: FlowAddress): Error | undefined {
    const destination = this.#byName.size > 0 ? this.#byName.get(nameOf(address)) : undefined;
    if (!destination) return undefined;
    const { name, bytes, orphans, senders } = destination;
    if (2 * bytes < this.#limits.maxBufferedBytes && 2 * orphans.size < this.#limits.maxConnections) return undefined;
    const unread = senders.values().reduce((sum, sender) => sum + sender.waitingBytes, 0);
    return new Error(`Cannot connect to ${name}: it has not read ${unread} bytes of earlier connections`);
  }

  /** Brings the memory back under its limit. */
  reclaimMemory(): void {
    while (this.#bytes >= this.#limits.evictionBytes) {
      const destination = largest(this.#byName.values(), ({ bytes }) => bytes);
      if (!destination) return;
      const sender = largest(destination.senders, ({ waitingBytes }) => waitingBytes)!;
      evict(sender, destination, "memory");
    }
  }

  /** Frees one of the connections that the guest may open, if half of them only wait for the host. */
  reclaimConnection(): void {
    const dialed = this.#byName.values().filter(({ dialed }) => dialed).toArray();
    if (2 * dialed.reduce((sum, { orphans }) => sum + orphans.size, 0) < this.#limits.maxConnections) return;
    const destination = largest(dialed, ({ orphans }) => orphans.size)!;
    const [oldest] = destination.orphans;
    evict(oldest, destination, "connections");
  }
}

function nameOf({ peerCid, peerPort }: FlowAddress): string {
  return `port ${peerPort} of CID ${peerCid}`;
}

function evict(sender: Sender, { name }: Destination, resource: string): void {
  sender.evict(new Error(`${sender.waitingBytes} unread bytes for ${name} are discarded to free ${resource}`));
}

/** `undefined` if no item has a size. */
function largest<T>(items: Iterable<T>, sizeOf: (item: T) => number): T | undefined {
  let best: T | undefined;
  for (const item of items) if (sizeOf(item) > (best ? sizeOf(best) : 0)) best = item;
  return best;
}
