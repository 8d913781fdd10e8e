/** Joins a bus as `org.qemu`, and exports the VM and its consoles. */
import { Bus, type BusMessage, sessionBusAddress } from "../../../../ffi/libraries/sd_bus.ts";
import { checkType, errorReporter } from "../../../../mod.ts";
import type { Size } from "../../rect.ts";
import { checkConsoleOptions, type ConsoleOptions, type ConsoleServer } from "../options.ts";
import { Clients } from "./clients.ts";
import { Connection } from "./connection.ts";
import { consoleObject } from "./console_object.ts";
import { HANDSHAKE_TIMEOUT_MS } from "./listener.ts";
import { Objects } from "./objects.ts";

const BUS_NAME = "org.qemu";
const ROOT = "/org/qemu/Display1";
/** The bus itself. No client can send under its name. */
const DAEMON = {
  destination: "org.freedesktop.DBus",
  path: "/org/freedesktop/DBus",
  interface: "org.freedesktop.DBus",
};
const DEPARTURES = `type='signal',sender='${DAEMON.destination}',member='NameOwnerChanged',arg2=''`;
const DBUS_NAME_FLAG_DO_NOT_QUEUE = 4;
const DBUS_REQUEST_NAME_REPLY_PRIMARY_OWNER = 1;
const NIL_UUID = "00000000-0000-0000-0000-000000000000";

/** Options of {@link serveDbus}. */
export interface DbusOptions extends ConsoleOptions {
  /** The bus: `session`, or an address such as `unix:path=/run/vm/bus`. Whoever can join it can use the guest. */
  address: string;
  /**
   * The VM's name, which a viewer may show as its title.
   * @default "vhostkit"
   */
  name?: string;
  /** The VM's UUID. By default it is all zeros, as in QEMU. */
  uuid?: string;
}

/**
 * Serves a screen as QEMU's `-display dbus` does, for libmks and other clients of `org.qemu.Display1`. It resolves once
 * it has the name `org.qemu`, and rejects if the bus cannot be reached or another program has that name. If the bus goes
 * away later, it tells `onError` and shuts down. It needs `libsystemd.so.0`.
 */
export async function serveDbus(options: DbusOptions): Promise<ConsoleServer> {
  const { screen, name = "vhostkit", uuid = NIL_UUID } = options;
  const action = "serve a console on D-Bus";
  checkConsoleOptions(action, options);
  checkType(action, "address", options.address, typeof options.address === "string", "a string");
  checkType(action, "name", name, typeof name === "string" && !/[\0\p{NChar}]/u.test(name), "plain text");
  checkType(action, "uuid", uuid, /^\p{AHex}{8}(-\p{AHex}{4}){3}-\p{AHex}{12}$/u.test(uuid), "a UUID");
  const address = resolveAddress(options.address);
  const report = errorReporter(options.onError);

  const owned = new DisposableStack();
  const clients = owned.use(new Clients(options, report));
  const objects = new Objects(ROOT);
  /** Each console keeps its size while its scanout is off, so that the pointer can wake a blank screen. */
  const sizes: Size[] = [];
  objects.add(`${ROOT}/VM`, {
    "org.qemu.Display1.VM": {
      properties: () => ({
        Name: ["s", name],
        UUID: ["s", uuid],
        ConsoleIDs: ["au", [...sizes.keys()]],
        Interfaces: ["as", []],
      }),
    },
  });

  let changed = true;
  function followScreen(): void {
    for (let id = 0; id < screen.scanoutCount; id++) {
      if (!sizes[id]) objects.add(`${ROOT}/Console_${id}`, consoleObject(id, () => sizes[id], clients, options));
      const { width, height } = screen.frame(id) ?? sizes[id] ?? { width: 0, height: 0 };
      sizes[id] = { width, height };
    }
    changed = true;
    connection.wake();
  }

  const started = Promise.withResolvers<void>();
  let serving = false;
  function fail(reason: string): void {
    owned.dispose();
    if (serving) report(new Error(`Cannot go on serving the bus at ${address}: ${reason}`));
    else started.reject(new Error(`Cannot join the bus at ${address}: ${reason}`));
  }
  const connection: Connection = owned.use(
    new Connection(Bus.connect(address), {
      received(message) {
        if (message.kind === "call") objects.answer(message, report);
        else if (isDeparture(message)) clients.release(message.read()[0] as string);
      },
      idle() {
        if (changed) objects.announce(connection.bus);
        changed = false;
      },
      closed: (error) => fail(error?.message ?? "it has closed the connection"),
    }),
  );
  const late = () => fail(`it has not answered within ${HANDSHAKE_TIMEOUT_MS / 1000} s`);
  const timer = owned.adopt(setTimeout(late, HANDSHAKE_TIMEOUT_MS), clearTimeout);
  followScreen();
  owned.use(screen.watch({ resized: followScreen, stateChanged: followScreen }));
  takeName(connection, () => {
    clearTimeout(timer);
    serving = true;
    started.resolve();
  });
  await started.promise;
  const shutdown = () => Promise.resolve(owned.dispose());
  return { shutdown, [Symbol.asyncDispose]: shutdown };
}

function resolveAddress(given: string): string {
  const address = given === "session" ? sessionBusAddress() : given;
  if (address === undefined) {
    throw new Error("Cannot find the session bus: neither DBUS_SESSION_BUS_ADDRESS nor XDG_RUNTIME_DIR is set");
  }
  // Only a Unix socket can carry a listener's file descriptor. An address may list several to try.
  if (/^(unix:[^;]+(;|$))+$/.test(address)) return address;
  throw new TypeError(`Cannot use the bus address "${address}": it must be "session", or like "unix:path=/run/vm/bus"`);
}

/** Asks to hear of clients that leave, and then for our name. A refusal closes the connection. */
function takeName(connection: Connection, done: () => void): void {
  function resultOf(answer: BusMessage): unknown {
    const [result] = answer.read();
    if (answer.kind === "error") throw new Error(String(result));
    return result;
  }
  connection.call({ ...DAEMON, member: "AddMatch" }, [["s", DEPARTURES]], resultOf);
  connection.call(
    { ...DAEMON, member: "RequestName" },
    [["s", BUS_NAME], ["u", DBUS_NAME_FLAG_DO_NOT_QUEUE]],
    (answer) => {
      if (resultOf(answer) === DBUS_REQUEST_NAME_REPLY_PRIMARY_OWNER) return done();
      throw new Error(`another program has the name ${BUS_NAME}, so give each VM a bus of its own`);
    },
  );
}

function isDeparture({ sender, member, signature }: BusMessage): boolean {
  return sender === DAEMON.destination && member === "NameOwnerChanged" && signature === "sss";
}
