/** What the virtual keyboard, mouse and tablet have in common: actions that go out in order, with a pause after each. */
import { setTimeout as sleep } from "node:timers/promises";
import { checkRange, checkType } from "../../mod.ts";
import type { InputDescription } from "./description.ts";
import { type InputEvent, keyEvent } from "./events.ts";
import { type InputOptions, type InputServer, serveInput } from "./server.ts";

export const DEFAULT_DELAY_MS = 5;
const BUS_VIRTUAL = 0x06;

/** How a virtual device is served. */
export interface VirtualInputOptions extends InputOptions {
  /**
   * The pause after each keystroke or other action. A program in the guest loses events if it is a few dozen events
   * behind, and the device is not told.
   * @default 5
   */
  delayMs?: number;
}

/** The reports of one keystroke, click or move. The pause comes after the last of them. */
export type Action = InputEvent[][];

export interface VirtualDevice {
  readonly server: InputServer;
  /** Sends actions once those of all earlier calls have been sent, and pauses after each. */
  perform(actions: readonly Action[]): Promise<void>;
  /** Presses keys or buttons in order, and leaves them down. */
  press(codes: readonly number[]): Promise<void>;
  /** Releases them in reverse. By default they are all that `press` has left down. */
  release(codes?: readonly number[]): Promise<void>;
}

export function serveVirtual(options: VirtualInputOptions, description: InputDescription): VirtualDevice {
  const delayMs = checkRange("delay", options.delayMs ?? DEFAULT_DELAY_MS, 0, 60_000);
  const server = serveInput({ ...options, description });
  const ended = new AbortController();
  server.finished.then(() => ended.abort());
  let previousCall: Promise<unknown> = Promise.resolve();
  const perform = (actions: readonly Action[]) => {
    const result = previousCall.then(async () => {
      for (const reports of actions) {
        // A press and its release are queued together, so that a slow script cannot hold a key until it repeats.
        await Promise.all(reports.map(server.send));
        if (delayMs > 0) await sleep(delayMs, undefined, { signal: ended.signal }).catch(() => {});
      }
    });
    previousCall = result.catch(() => {});
    return result;
  };
  const send = async (events: readonly InputEvent[]) => {
    checkType("send input", "events", events, Array.isArray(events), "an array");
    await perform([[[...events]]]);
  };
  const held = new Set<number>();
  return {
    server: { ...server, send },
    perform,
    press(codes) {
      for (const code of codes) held.add(code);
      return perform([presses(codes)]);
    },
    release(codes = [...held]) {
      for (const code of codes) held.delete(code);
      return perform([releases(codes)]);
    },
  };
}

export function describe(kind: string, product: number, rest: Omit<InputDescription, "name">): InputDescription {
  return { name: `vhostkit ${kind}`, ids: { bus: BUS_VIRTUAL, vendor: 0, product, version: 1 }, ...rest };
}

export function presses(codes: readonly number[]): Action {
  return codes.map((code) => [keyEvent(code, true)]);
}

/** The last key is released first. */
export function releases(codes: readonly number[]): Action {
  return codes.toReversed().map((code) => [keyEvent(code, false)]);
}
