/** Finds a host's device again after it was unplugged. Linux may give its node to another device, and it another node. */
import { Evdev, listDevices } from "../../ffi/kernel/evdev.ts";
import { SystemError } from "../../mod.ts";
import type { InputDescription } from "./description.ts";
import { describeHost } from "./host_description.ts";

const POLL_MS = 250;
/** A failure is reported once it has lasted this many tries, since udev needs a moment to set up a new node. */
const TRIES_BEFORE_REPORT = 8;

export interface LostDevice {
  /** The path that it was first opened by, which may be a symbolic link. */
  readonly path: string;
  readonly port: string;
  readonly description: InputDescription;
}

/**
 * Waits for a device with the same description, either at the same path or newly plugged into the same port. `use` takes
 * it over, and ends the wait unless it throws.
 */
export function awaitReplug(
  lost: LostDevice,
  use: (evdev: Evdev) => void,
  onError: (error: Error) => void,
): Disposable {
  const lookalikes = () =>
    listDevices().filter(({ name, port }) => name === lost.description.name && port === lost.port);
  // Virtual devices have no port, so a twin that the host is using can look exactly alike.
  const twins = new Set(lookalikes().map(({ sysfs }) => sysfs));
  let failedTries = 0;
  const timer = setInterval(() => {
    const newPaths = lookalikes().filter(({ sysfs }) => !twins.has(sysfs)).map(({ path }) => path);
    let failure: Error | undefined;
    for (const path of new Set([lost.path, ...newPaths])) {
      try {
        reopen(path, lost.description, use);
        return clearInterval(timer);
      } catch (error) {
        if (!SystemError.is(error, "ENOENT", "ENODEV", "ENXIO")) failure = error as Error;
      }
    }
    failedTries = failure ? failedTries + 1 : 0;
    if (failedTries === TRIES_BEFORE_REPORT) onError(failure!);
  }, POLL_MS);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

function reopen(path: string, expected: InputDescription, use: (evdev: Evdev) => void): void {
  using owner = new DisposableStack();
  const evdev = owner.use(new Evdev(path));
  const found = describeHost(evdev);
  if (JSON.stringify(found) !== JSON.stringify(expected)) {
    throw new Error(
      `Cannot use ${path}: it is now ${JSON.stringify(found.name)}, which differs from the unplugged device`,
    );
  }
  use(evdev);
  owner.move();
}
