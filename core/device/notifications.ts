import type { Ring } from "../queue/ring.ts";
import { type Poller, reactor } from "../reactor.ts";

export interface NotificationEvents {
  /** The driver has added buffers to the empty ring. */
  onBuffersAdded(): void;
  /** The ring has stayed empty, and only a kick will tell of new buffers. */
  onIdle(): void;
  /** The ring's memory has been written. */
  onRingWritten(): void;
  interrupt(): void;
}

/**
 * Decides when the driver is to kick and when it is interrupted, for one run of a ring. Both cost a system call on each
 * side, so both are avoided while the reactor is awake.
 *
 *     busy ──the ring is empty──▶ polling ──the reactor's slice ends──▶ armed
 *       ▲                            │                                   │
 *       └───────buffers arrive───────┴───────────────a kick──────────────┘
 *
 * Arming turns kicks on, and the handler's next turn turns them off. They are also on before the first turn, and once
 * the ring is left alone. With `busyPoll` it is never armed.
 */
export class Notifications implements Poller {
  readonly busyPoll: boolean;
  readonly #ring: Ring;
  readonly #events: NotificationEvents;
  readonly #reactor = reactor();
  #state: "busy" | "polling" | "armed" = "busy";
  /** The reactor has this in its list of pollers. It finds out about a change of state only at its next poll. */
  #listed = false;
  /** What the ring tells the driver. */
  #kicksOn = true;
  /** The count of requests taken when an interrupt became due, or -1 if none is due. */
  #takenCountWhenDue = -1;

  constructor(ring: Ring, busyPoll: boolean, events: NotificationEvents) {
    this.#ring = ring;
    this.busyPoll = busyPoll;
    this.#events = events;
  }

  /** Whether the last `take` found the ring empty, and no buffer has been seen since. */
  get foundEmpty(): boolean {
    return this.#state !== "busy";
  }

  waitForBuffers(): void {
    this.#state = "polling";
    if (!this.#listed) this.#reactor.poll(this);
    this.#listed = true;
  }

  stopWaiting(): void {
    this.#state = "busy";
  }

  setKicks(on: boolean): void {
    if (on !== this.#kicksOn) this.#writeKicks(on);
  }

  #writeKicks(on: boolean): void {
    this.#ring.enableKicks(this.#kicksOn = on);
    this.#events.onRingWritten();
  }

  poll(): boolean {
    if (this.#state === "polling" && this.#ring.hasAvailable()) this.#onBuffersFound();
    return this.#listed = this.#state === "polling";
  }

  arm(): void {
    this.#listed = false;
    this.sendInterrupt();
    if (this.#state !== "polling") return;
    this.#state = "armed";
    // This is written even if kicks are on, because with EVENT_IDX it also says at which index to kick.
    this.#writeKicks(true);
    // The driver does not kick for a buffer that it added just before it could see that.
    if (this.#ring.hasAvailable()) this.#onBuffersFound();
    else this.#events.onIdle();
  }

  #onBuffersFound(): void {
    this.#state = "busy";
    this.#events.onBuffersAdded();
  }

  /** Buffers have been published, and the driver has asked to be told. */
  requestInterrupt(takenCount: number): void {
    if (this.#takenCountWhenDue < 0) this.#takenCountWhenDue = takenCount;
  }

  /**
   * Whether the interrupt that is due can wait for `arm`, which is sure to come soon only while polling. It cannot wait
   * once an eighth of the ring has been used since, because the driver may be running out of room.
   */
  canDelayInterrupt(takenCount: number): boolean {
    return this.#state === "polling" && !this.busyPoll && 8 * (takenCount - this.#takenCountWhenDue) < this.#ring.size;
  }

  /** Sends the interrupt that is due, if one is. */
  sendInterrupt(): void {
    if (this.#takenCountWhenDue < 0) return;
    this.#takenCountWhenDue = -1;
    this.#events.interrupt();
  }

  /** The run is over, and the driver is told nothing more. */
  cancel(): void {
    this.#state = "busy";
    this.#takenCountWhenDue = -1;
  }
}
