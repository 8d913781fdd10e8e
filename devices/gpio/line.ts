import { checkType, errorReporter, guarded } from "../../mod.ts";
import { Wire } from "./wire.ts";

/** Options of a {@link GpioLine}. */
export interface GpioLineOptions {
  /**
   * Whether the line is low or high while nobody drives it.
   * @default "down"
   */
  pull?: "down" | "up";
  /** Gets what a listener of {@link GpioLine.onChange} throws. Without this callback, that is printed on standard error. */
  onError?(error: Error): void;
}

/** A line's wire is kept here so that it is not a public member. */
const wires = new WeakMap<GpioLine, Wire>();

/**
 * A virtual GPIO line, which a script and any number of guests can read and drive. If they disagree, low wins.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { GpioLine } from "@vhostkit/vhostkit/gpio";
 *
 * const button = new GpioLine({ pull: "up" });
 * button.drive(0);
 * assert.equal(button.value, 0);
 * button.release();
 * assert.equal(button.value, 1);
 * ```
 */
export class GpioLine {
  readonly #wire: Wire;
  readonly #report: (error: unknown) => void;

  /** Makes a line that nobody drives. */
  constructor(options: GpioLineOptions = {}) {
    checkType("make a line", "options", options, typeof options === "object" && options !== null, "an object");
    const { pull = "down", onError } = options;
    checkType("make a line", "pull", pull, pull === "down" || pull === "up", `"down" or "up"`);
    this.#wire = new Wire(pull === "up" ? 1 : 0);
    this.#report = errorReporter(onError);
    wires.set(this, this.#wire);
  }

  /** 0 while the line is low, and 1 while it is high. */
  get value(): 0 | 1 {
    return this.#wire.value;
  }

  /** Drives the line low or high, until the next `drive` or `release`. */
  drive(value: 0 | 1): void {
    checkValue("drive a line", value);
    this.#wire.drive(this, value);
  }

  /** Stops driving the line, and leaves it to the guests and to its pull. */
  release(): void {
    this.#wire.drive(this, undefined);
  }

  /** Calls `listener` at each change, before the guest that made it carries on. Dispose of the result to stop that. */
  onChange(listener: (value: 0 | 1) => void): Disposable {
    checkType("watch a line", "listener", listener, typeof listener === "function", "a function");
    const call = guarded(listener, this.#report);
    this.#wire.listeners.add(call);
    return { [Symbol.dispose]: () => void this.#wire.listeners.delete(call) };
  }

  /** Resolves once the line has this value, however briefly, or at once if it has it now. Rejects if `signal` aborts. */
  async until(value: 0 | 1, { signal }: { signal?: AbortSignal } = {}): Promise<void> {
    checkValue("wait for a line", value);
    signal?.throwIfAborted();
    if (this.value === value) return;
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    using _listener = this.onChange((now) => now === value && resolve());
    const abort = () => reject(signal!.reason);
    signal?.addEventListener("abort", abort);
    await promise.finally(() => signal?.removeEventListener("abort", abort));
  }
}

function checkValue(action: string, value: number): void {
  checkType(action, "value", value, value === 0 || value === 1, "0 or 1");
}

export function wireOf(line: GpioLine): Wire | undefined {
  return wires.get(line);
}
