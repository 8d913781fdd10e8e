/** The most addresses that are learnt on one port. A guest that makes up more cannot evict another port's. */
export const MAX_ADDRESSES_PER_PORT = 8192;
const BUCKET_BITS = 14;
/** The table is swept this often in each ageing time. An idle entry is removed after between 1 and 1.25 times the ageing time. */
const SWEEPS = 4;

/** The table keeps each port's count of addresses in the port itself. */
export interface CountedPort {
  addressCount: number;
}

class Entry<P> {
  idleSweeps = 0;
  constructor(readonly high: number, readonly low: number, public port: P, public next: Entry<P> | undefined) {}
}

/**
 * Which port each address was last seen on. A key has two 32-bit halves. `high` is the VLAN and the first 16 bits of the
 * address, and `low` is the rest of the address.
 */
export class MacTable<P extends CountedPort> implements Disposable {
  readonly #buckets = new Array<Entry<P> | undefined>(2 ** BUCKET_BITS).fill(undefined);
  /** The hash is random, so that a guest cannot choose addresses that collide. */
  readonly #seeds = crypto.getRandomValues(new Int32Array(2)).map((seed) => seed | 1);
  readonly #timer: ReturnType<typeof setInterval>;

  constructor(ageingMs: number) {
    this.#timer = setInterval(() => this.#remove((entry) => ++entry.idleSweeps > SWEEPS), ageingMs / SWEEPS);
    Deno.unrefTimer(this.#timer);
  }

  #bucketOf(high: number, low: number): number {
    return Math.imul(high, this.#seeds[0]) + Math.imul(low ^ low >>> 15, this.#seeds[1]) >>> 32 - BUCKET_BITS;
  }

  #find(high: number, low: number): Entry<P> | undefined {
    let entry = this.#buckets[this.#bucketOf(high, low)];
    while (entry !== undefined && (entry.low !== low || entry.high !== high)) entry = entry.next;
    return entry;
  }

  lookUp(high: number, low: number): P | undefined {
    return this.#find(high, low)?.port;
  }

  /** Returns whether the address is known on `port`, and if so restarts its ageing. */
  refresh(high: number, low: number, port: P): boolean {
    const entry = this.#find(high, low);
    if (entry?.port !== port) return false;
    entry.idleSweeps = 0;
    return true;
  }

  learn(high: number, low: number, port: P): void {
    const entry = this.#find(high, low);
    if (entry?.port === port) return void (entry.idleSweeps = 0);
    if (port.addressCount === MAX_ADDRESSES_PER_PORT) return;
    port.addressCount++;
    if (entry === undefined) {
      const bucket = this.#bucketOf(high, low);
      this.#buckets[bucket] = new Entry(high, low, port, this.#buckets[bucket]);
    } else {
      entry.port.addressCount--;
      entry.port = port;
      entry.idleSweeps = 0;
    }
  }

  forget(port: P): void {
    if (port.addressCount > 0) this.#remove((entry) => entry.port === port);
  }

  /** Forgets a 48-bit address in every VLAN. */
  forgetAddress(address: number): void {
    this.#remove(({ high, low }) => (high & 0xffff) * 2 ** 32 + (low >>> 0) === address);
  }

  #remove(shouldRemove: (entry: Entry<P>) => boolean): void {
    for (let bucket = 0; bucket < this.#buckets.length; bucket++) {
      for (let entry = this.#buckets[bucket], kept: Entry<P> | undefined; entry; entry = entry.next) {
        if (!shouldRemove(entry)) {
          kept = entry;
          continue;
        }
        entry.port.addressCount--;
        if (kept) kept.next = entry.next;
        else this.#buckets[bucket] = entry.next;
      }
    }
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
  }
}
