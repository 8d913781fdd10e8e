import { checkRange, checkType, errorReporter, guarded, serve, type Server, type SocketOptions } from "../../mod.ts";
import { checkDescription, type InputDescription } from "./description.ts";
import { InputDevice } from "./device.ts";
import { checkValue, type InputEvent } from "./events.ts";

/** How an input device that a script drives is served. */
export interface InputOptions extends SocketOptions {
  /** The guest has set one of the device's LEDs or sounds. */
  onStatus?(event: InputEvent): void;
}

/** An input device that a script drives. */
export interface InputServer extends Server {
  /**
   * Sends events as one report, and resolves when the guest has them. It waits for a guest for as long as that takes, and
   * rejects only if the server ends.
   */
  send(events: readonly InputEvent[]): Promise<void>;
}

/** Serves an input device of any description. Throws if the description is wrong or the socket cannot be set up. */
export function serveInput(options: InputOptions & { description: InputDescription }): InputServer {
  checkDescription(options.description);
  if (options.onStatus) {
    checkType("serve input", "onStatus", options.onStatus, typeof options.onStatus === "function", "a function");
  }
  const onStatus = options.onStatus && guarded(options.onStatus, errorReporter(options.onError));
  const device = new InputDevice(options.description, { onStatus });
  let ended = false;
  const server = serve({
    ...options,
    device: (connection) => device.createDevice(connection),
    resources: {
      [Symbol.dispose]() {
        ended = true;
        device.clear();
      },
    },
  });
  return {
    ...server,
    send: (events) =>
      new Promise((resolve, reject) => {
        const done = (delivered: boolean) =>
          delivered ? resolve() : reject(new Deno.errors.BadResource("Cannot send input: the server has ended"));
        checkType("send input", "events", events, Array.isArray(events), "an array");
        const checked = events.map(({ type, code, value }) => ({
          type: checkRange("event type", type, 0, 0xffff),
          code: checkRange("event code", code, 0, 0xffff),
          value: checkValue("event value", value),
        }));
        if (ended) done(false);
        else device.push(checked, done);
      }),
  };
}
