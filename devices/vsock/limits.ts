/** The defaults and bounds of the vsock device. */

/** The credit that a guest gets on each connection to the host. docs/performance.md has the measurement behind it. */
export const DEFAULT_BUFFER_SIZE = 256 * 1024;
/** The most credit on any connection, also between siblings, and so the longest message. */
export const MAX_BUFFER_SIZE = 16 * 2 ** 20;
export const MAX_QUEUE_SIZE = 32768;
/** 0xffffffff means "any", both as a CID and as a port. */
export const MAX_ADDRESS = 0xfffffffe;

/** For each guest: this many connections that it opened, and as many that the host opened. */
export const DEFAULT_MAX_CONNECTIONS = 16384;
/** For each guest: the memory for data that waits for the host, for unfinished messages, and for data from siblings. */
export const DEFAULT_MAX_BUFFERED_BYTES = 512 * 2 ** 20;
/** Once that memory is used up, a service that reads nothing for this long counts as hung, and loses connections. */
export const HUNG_AFTER_MS = 1000;
/** Resets that wait for a receive buffer. At this limit, the back end stops taking the guest's packets. */
export const MAX_PENDING_RESETS = 1024;

/**
 * A guest's socket may have one unread delivery for this much of its buffer (see receive_window.ts). Its credit allows
 * one full packet for each 3,700 bytes besides. The sum stays under one packet for each 1,024 bytes, which Linux accepts.
 */
export const WINDOW_BYTES_PER_DELIVERY = 1536;
/** While messages wait for that reason, the guest is asked how much it has read, at intervals that double. */
export const FIRST_CREDIT_REQUEST_MS = 10;
export const LONGEST_CREDIT_REQUEST_MS = 1000;

/** How long a connection may take to be accepted, by either side. */
export const CONNECT_TIMEOUT_MS = 10_000;
/** How long a guest has to confirm a close before it is reset. Linux waits as long. */
export const CLOSE_TIMEOUT_MS = 8000;
/** When a server ends because its only front end has left, the host has this long to take the last data. */
export const FINAL_DRAIN_TIMEOUT_MS = 8000;

/** Counts something that is taken and given back. */
export interface Account {
  /** `amount` is negative to give back. */
  charge(amount: number): void;
}

/** An account with a limit. `onBelowLimit` is called when it stops being exhausted. */
export class Quota implements Account {
  #used = 0;

  constructor(readonly limit: number, readonly onBelowLimit?: () => void) {}

  get exhausted(): boolean {
    return this.#used >= this.limit;
  }

  charge(amount: number): void {
    const wasExhausted = this.exhausted;
    this.#used += amount;
    if (wasExhausted && !this.exhausted) this.onBelowLimit?.();
  }
}
