import { NetSwitch, serveNet } from "../../../../devices/net/mod.ts";
import { tempDir } from "../../../support/mod.ts";
import { ethernet, mac } from "./frames.ts";
import { Guest } from "./guest.ts";

/** Retries that outlast any test, so that a frame waits until the test makes room. */
export const LONG_RETRIES = { retries: 1000, retryDelayUs: 1_000_000 };

/** The causes for which a port has dropped anything. */
export function dropsOf({ counters }) {
  return Object.fromEntries(Object.entries(counters.drops).filter(([, count]) => count > 0));
}

/** A switch, and an owner for its guests. */
export class Lan extends AsyncDisposableStack {
  #dir = this.use(tempDir());
  #count = 0;
  /** The messages of what the ports have reported. */
  errors = [];

  constructor(options) {
    super();
    this.network = this.use(new NetSwitch(options));
  }

  #socket(options) {
    return { socketPath: this.#dir.join(`${++this.#count}`), onError: (e) => this.errors.push(e.message), ...options };
  }

  /** A port of the switch with no guest yet. */
  port(options) {
    const socket = this.#socket(options);
    return Object.assign(this.network.addGuest(socket), { path: socket.socketPath, number: this.#count });
  }

  /** A port that is not part of the switch. */
  barePort(options) {
    const socket = this.#socket({ onFrames() {}, ...options });
    return Object.assign(this.use(serveNet(socket)), { path: socket.socketPath, number: this.#count });
  }

  /** A guest that knows its `port` and its `mac`, and makes frames from that address. */
  async attach(port, options) {
    const guest = this.use(await Guest.attach(port.path, options));
    const from = mac(port.number);
    return Object.assign(guest, { port, mac: from, frame: (fields) => ethernet({ from, ...fields }) });
  }

  guest(options = {}) {
    return this.attach(this.port(options.port), options);
  }

  /** One for each set of options. */
  guests(...options) {
    return Array.fromAsync(options, (each) => this.guest(each));
  }
}

/** Has the switch learn each guest's address, from a frame that goes nowhere and counts as unreachable. */
export async function introduce(...guests) {
  for (const guest of guests) {
    await guest.send(guest.frame({ to: guest.mac }));
    guest.port.counters.drops.unreachable--;
  }
}
