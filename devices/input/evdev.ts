import { Evdev } from "../../ffi/kernel/evdev.ts";
import { checkType, errorReporter, serve, type Server, type SocketOptions } from "../../mod.ts";
import type { InputDescription } from "./description.ts";
import { EV_ABS, EV_KEY, EV_LED, EV_MSC, EV_REL, EV_REP, EV_SND, EV_SW, EV_SYN } from "./events.ts";
import { Passthrough } from "./passthrough.ts";

/** The types of event that a guest is offered, beside the axes. Force feedback cannot pass through virtio. */
const INPUT_TYPES = [EV_KEY, EV_REL, EV_MSC, EV_SW, EV_REP];
const OUTPUT_TYPES = [EV_LED, EV_SND];
const [REP_DELAY, REP_PERIOD] = [0, 1];

/** Options of {@link serveEvdev}. */
export interface EvdevOptions extends SocketOptions {
  /** The host's device, such as `/dev/input/event3`. */
  evdevPath: string;
  /**
   * Keep the device's events from the host while it is served.
   * @default true
   */
  grab?: boolean;
}

/** Passes one of the host's input devices to a guest. Throws if the device or the socket cannot be used. */
export function serveEvdev(options: EvdevOptions): Server {
  checkType("serve input", "evdevPath", options.evdevPath, typeof options.evdevPath === "string", "a string");
  using setup = new DisposableStack();
  const evdev = setup.use(new Evdev(options.evdevPath));
  if (options.grab ?? true) evdev.grab();
  const passthrough = setup.use(new Passthrough(evdev, describe(evdev), errorReporter(options.onError)));
  // This listener must be added before the server's own, which hangs up on the front end.
  const releaseKeys = () => passthrough.releaseKeys();
  options.signal?.addEventListener("abort", releaseKeys);
  setup.defer(() => options.signal?.removeEventListener("abort", releaseKeys));
  const server = serve({
    ...options,
    resources: setup.move(),
    device: (connection) => passthrough.device.createDevice(connection),
  });
  const shutdown = () => (releaseKeys(), server.shutdown());
  return { ...server, shutdown, [Symbol.asyncDispose]: shutdown };
}

function describe(evdev: Evdev): InputDescription {
  const types = evdev.codes(EV_SYN);
  const codesOf = (type: number) => {
    if (!types.includes(type)) return [];
    // Linux has no bitmap for EV_REP. A device with that type has both its codes.
    return type === EV_REP ? [REP_DELAY, REP_PERIOD] : evdev.codes(type);
  };
  const offered = evdev.writable ? [...INPUT_TYPES, ...OUTPUT_TYPES] : INPUT_TYPES;
  return {
    name: evdev.name(),
    serial: evdev.serial(),
    ids: evdev.ids(),
    properties: evdev.properties(),
    events: Object.fromEntries(offered.map((type) => [type, codesOf(type)])),
    axes: Object.fromEntries(codesOf(EV_ABS).map((code) => [code, evdev.axis(code)])),
  };
}
