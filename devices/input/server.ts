import { checkRange, checkType, errorReporter, guarded, serve, type Server, type SocketOptions } from "../../mod.ts";
import { checkDescription, type InputDescription, offers } from "./description.ts";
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
   * Sends events as one report, and resolves when the guest has them. It waits for a guest for as long as that takes. It
   * rejects if the device lacks the type or the code of an event, or if the server ends.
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
  const resources = new DisposableStack();
  resources.defer(() => {
    ended = true;
    device.clear();
  });
  const server = serveDevice(options, device, resources, () => {
    if (!ended) device.releaseKeys();
    ended = true;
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
        const lacking = checked.find((event) => !offers(options.description, event));
        if (lacking) {
          const { type, code } = lacking;
          throw new RangeError(`Cannot send input: the device has no event of type ${type} with code ${code}`);
        }
        if (ended) done(false);
        else device.push(checked, done);
      }),
  };
}

/** Serves `device`, and takes over `resources`. `onShutdown` is called while the guest can still be sent events. */
export function serveDevice(
  options: SocketOptions,
  device: InputDevice,
  resources: DisposableStack,
  onShutdown: () => void,
): Server {
  // This listener must be added before the server's own, which hangs up on the front end.
  options.signal?.addEventListener("abort", onShutdown);
  resources.defer(() => options.signal?.removeEventListener("abort", onShutdown));
  const server = serve({ ...options, resources, device: (connection) => device.createDevice(connection) });
  const shutdown = () => (onShutdown(), server.shutdown());
  return { ...server, shutdown, [Symbol.asyncDispose]: shutdown };
}
