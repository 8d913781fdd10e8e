/** The electrical model of a virtual line: who drives it, and who is told when it changes. */
import { type Pin, wantsEdge } from "./pin.ts";
import { DIRECTION } from "./protocol.ts";

export class Wire {
  /** None of them may throw. */
  readonly listeners = new Set<(value: 0 | 1) => void>();
  readonly #drivers = new Map<object, number>();
  readonly #idleValue: 0 | 1;
  /** The changes that not every listener has seen yet, the oldest first. */
  readonly #changes: (0 | 1)[] = [];
  #value: 0 | 1;

  constructor(idleValue: 0 | 1) {
    this.#value = this.#idleValue = idleValue;
  }

  get value(): 0 | 1 {
    return this.#value;
  }

  /** Has `driver` drive the wire, or let go of it. If drivers disagree, low wins. */
  drive(driver: object, value: number | undefined): void {
    if (value === undefined) this.#drivers.delete(driver);
    else this.#drivers.set(driver, value);
    const before = this.#value;
    this.#value = this.#drivers.size === 0 ? this.#idleValue : this.#drivers.values().every(Boolean) ? 1 : 0;
    if (this.#value === before) return;
    // A listener may drive the wire in turn. That change waits for the loop below, so that all see the same order.
    if (this.#changes.push(this.#value) > 1) return;
    for (const change of this.#changes) {
      for (const listener of [...this.listeners]) if (this.listeners.has(listener)) listener(change);
    }
    this.#changes.length = 0;
  }

  /** Makes a guest's end of the wire. */
  pin(name: string): Pin {
    let listener: (value: 0 | 1) => void;
    const pin: Pin = {
      name,
      read: () => this.#value,
      configure: ({ direction, value, irqType }, onEdge) => {
        this.listeners.delete(listener);
        if (irqType) this.listeners.add(listener = (value) => wantsEdge(irqType, value) && onEdge());
        this.drive(pin, direction === DIRECTION.OUT ? value : undefined);
      },
    };
    return pin;
  }
}
