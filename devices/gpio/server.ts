import { Gpiochip } from "../../ffi/kernel/gpio.ts";
import { checkRange, checkType, errorReporter, serve, type Server, type SocketOptions } from "../../mod.ts";
import { gpioDevice } from "./device.ts";
import { hostPins } from "./host_pins.ts";
import { type GpioLine, wireOf } from "./line.ts";
import { isLineName, type Pin } from "./pin.ts";
import { MAX_LINES } from "./protocol.ts";

/** Options of {@link serveGpio}. Exactly one of `lines` and `chip` is required. */
export interface GpioOptions extends SocketOptions {
  /**
   * Virtual lines in the guest's order: by name, or as an array of lines without names. To wire pins together, give
   * the same line for each, here or to another server.
   */
  lines?: Readonly<Record<string, GpioLine>> | readonly GpioLine[];
  /** A GPIO chip of the host, such as `"/dev/gpiochip0"`. The guest can use every line of it that is free. */
  chip?: string;
}

/** Serves a GPIO controller for one guest. Throws if the chip or the socket cannot be used. */
export function serveGpio(options: GpioOptions): Server {
  const { lines, chip: path } = options;
  if ((lines === undefined) === (path === undefined)) {
    throw new TypeError("Cannot serve GPIO: give exactly one of `lines` and `chip`");
  }
  checkType("serve GPIO", "chip", path, path === undefined || typeof path === "string", "a path");
  const report = errorReporter(options.onError);
  using setup = new DisposableStack();
  const pins = path === undefined ? virtualPins(lines!) : hostPins(setup.use(new Gpiochip(path)), report);
  checkRange("line count", pins.length, 1, MAX_LINES);
  return serve({
    ...options,
    // The lines do not travel with a guest.
    migratable: false,
    resources: setup.move(),
    device: (connection) => gpioDevice(pins, connection, report),
  });
}

function virtualPins(lines: NonNullable<GpioOptions["lines"]>): Pin[] {
  checkType("serve GPIO", "lines", lines, typeof lines === "object" && lines !== null, "an object or an array");
  const named = !Array.isArray(lines);
  return (Array.isArray(lines) ? [...lines.entries()] : Object.entries(lines)).map(([key, line]) => {
    const [name, wire] = [named ? String(key) : "", wireOf(line)];
    checkType("serve GPIO", `lines[${JSON.stringify(key)}]`, line, wire !== undefined, "a GpioLine");
    // JavaScript moves a key that is a number to the front, which would change the order of the lines.
    if (!isLineName(name) || /^\d+$/.test(name)) {
      throw new RangeError(`Cannot name a line ${JSON.stringify(name)}: use printable ASCII, and not only digits`);
    }
    return wire!.pin(name);
  });
}
