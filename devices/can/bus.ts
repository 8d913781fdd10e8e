import { checkType, errorReporter, guarded } from "../../mod.ts";
import { type CanFrame, copyFrame } from "./frame.ts";
import type { Medium } from "./medium.ts";
import { type CanNode, ScriptNode } from "./node.ts";
import { socketCan } from "./socket_can.ts";
import { virtualBus } from "./virtual_bus.ts";

/** Options of a {@link CanBus}. */
export interface CanBusOptions {
  /** A SocketCAN interface of the host, such as `"can0"`. Without one, the bus exists only inside this process. */
  interface?: string;
  /** Called once for each frame on the bus, for as long as a node or a server is on the bus. */
  onFrame?(frame: Required<CanFrame>): void;
  /** Called when a node has lost frames or its interface, and when `onFrame` throws. */
  onError?(error: Error): void;
}

/** A bus's medium is kept here so that it is not a public member. */
const media = new WeakMap<CanBus, Medium>();

/**
 * A CAN bus that guests and scripts can join.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { CanBus } from "@vhostkit/vhostkit/can";
 *
 * const bus = new CanBus();
 * using left = bus.join();
 * using right = bus.join();
 * await left.send({ id: 0x123, data: Uint8Array.of(1, 2) });
 * assert.equal((await right.receive()).id, 0x123);
 * ```
 */
export class CanBus {
  readonly #report: (error: unknown) => void;

  /** An interface is opened only when something joins the bus. */
  constructor({ interface: name, onFrame, onError }: CanBusOptions = {}) {
    checkType("make a bus", "interface", name, name === undefined || typeof name === "string", "a string");
    checkType("make a bus", "onFrame", onFrame, !onFrame || typeof onFrame === "function", "a function");
    this.#report = deferredReporter(onError);
    const observe = guarded((frame: CanFrame) => onFrame?.(copyFrame(frame)), this.#report);
    media.set(this, name === undefined ? virtualBus(observe) : socketCan(name, observe));
  }

  /** Joins the bus as a node, for example to simulate an ECU. Throws if the bus's interface cannot be used. */
  join(): CanNode {
    return new ScriptNode(mediumOf(this), this.#report);
  }
}

export function mediumOf(bus: CanBus): Medium {
  const medium = media.get(bus);
  if (!medium) throw new TypeError(`Cannot join a bus that is not a CanBus: the type of \`bus\` is ${typeof bus}`);
  return medium;
}

/** Calls `onError` in a microtask, so that it cannot take a station off the bus between a `peek` and its `take`. */
export function deferredReporter(onError: ((error: Error) => void) | undefined): (error: unknown) => void {
  const report = errorReporter(onError);
  return (error) => queueMicrotask(() => report(error));
}
