import { checkType } from "../arguments.ts";
import { MAX_QUEUES } from "../protocol/payloads.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import type { Device } from "./device.ts";
import { isEngine } from "./ring_engine.ts";

const ACTION = "serve the device";
const CALLBACKS = [
  ...["onConfigWrite", "onFeatures", "onQueueEnable", "onQueueDisable", "onReady", "onStop", "onMemoryChange"],
  ...["onReset", "onClose", "beforeMessage", "afterMessage", "saveState", "loadState"],
] as (keyof Device)[];

/** Names the first mistake in a device. Returns its handlers, as far as their engines can take them. */
export function checkDevice(device: Device): Device["queues"] {
  if (device instanceof Promise) throw new TypeError(`Cannot ${ACTION}: \`device\` must not be async`);
  checkType(ACTION, "queues", device?.queues, Array.isArray(device?.queues), "an array");
  for (const [index, handler] of device.queues.entries()) {
    const usable = typeof handler === "function"
      || (typeof handler === "object" && handler !== null && ("onAvailable" in handler || isEngine(handler)));
    checkType(ACTION, `queues[${index}]`, handler, usable, "a function, an object with onAvailable, or an engine");
  }
  const optional = (name: keyof Device, isRight: (value: unknown) => boolean, wanted: string) =>
    checkType(ACTION, name, device[name], (device[name] ?? undefined) === undefined || isRight(device[name]), wanted);
  optional("deviceId", isDeviceId, "a whole number from 1 up, such as 2 for a block device");
  optional("features", (value) => typeof value === "bigint", "a bigint, such as 1n << 3n");
  optional("protocolFeatures", (value) => typeof value === "bigint", "a bigint, such as 1n << 3n");
  optional("config", (value) => value instanceof Uint8Array, "a Uint8Array");
  optional("stopTimeoutMs", (value) => typeof value === "number", "a number");
  for (const name of CALLBACKS) optional(name, (value) => !value || typeof value === "function", "a function");

  const handlers = withinEngineLimits(device.queues);
  checkCount("queues", handlers.length, MAX_QUEUES);
  checkCount("entries in a ring", device.maxQueueSize ?? 1, MAX_RING_SIZE);
  checkCount("required queues", device.requiredQueues ?? 1, handlers.length);
  return handlers;
}

function isDeviceId(value: unknown): boolean {
  return typeof value === "number" && value > 0 && value >>> 0 === value;
}

function checkCount(what: string, count: number, limit: number): void {
  if (!Number.isInteger(count) || count < 1 || count > limit) {
    throw new RangeError(`Cannot serve a device with ${count} ${what}: it must be from 1 to ${limit}`);
  }
}

/** Cuts the list off before the first queue that is one too many for its engine. */
function withinEngineLimits(handlers: Device["queues"]): Device["queues"] {
  const counts = new Map<object, number>();
  const end = handlers.findIndex((handler) => {
    counts.set(handler, (counts.get(handler) ?? 0) + 1);
    return isEngine(handler) && counts.get(handler)! > (handler.maxQueues ?? Infinity);
  });
  return end < 0 ? handlers : handlers.slice(0, end);
}
