import { Evdev } from "../../ffi/kernel/evdev.ts";
import { checkType, errorReporter, guarded, type Server, type SocketOptions } from "../../mod.ts";
import { Passthrough } from "./passthrough.ts";
import { serveDevice } from "./server.ts";

/** Options of {@link serveEvdev}. */
export interface EvdevOptions extends SocketOptions {
  /** The host's device, such as `/dev/input/event3`. */
  evdevPath: string;
  /**
   * Keep the device's events from the host while a guest runs, from the first moment at which all its keys are up.
   * @default true
   */
  grab?: boolean;
  /** The device had been unplugged, which `onError` was told, and is in use again. It now has this path. */
  onReplug?(path: string): void;
}

/** Passes one of the host's input devices to a guest. Throws if the device or the socket cannot be used. */
export function serveEvdev(options: EvdevOptions): Server {
  const { evdevPath, onReplug = () => {} } = options;
  checkType("serve input", "evdevPath", evdevPath, typeof evdevPath === "string", "a string");
  checkType("serve input", "onReplug", onReplug, typeof onReplug === "function", "a function");
  const grab = options.grab ?? true;
  const onError = errorReporter(options.onError);
  using setup = new DisposableStack();
  const evdev = setup.use(new Evdev(evdevPath));
  if (grab) {
    // Fail now if another program has the device, and not only when the guest has started.
    evdev.grab();
    evdev.ungrab();
  }
  const passthrough = setup.use(new Passthrough(evdev, { grab, onError, onReplug: guarded(onReplug, onError) }));
  return serveDevice(options, passthrough.device, setup.move(), () => passthrough.releaseKeys());
}
