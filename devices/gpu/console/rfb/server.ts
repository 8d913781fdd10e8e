/** The RFB protocol for any number of clients, whatever carries their bytes. VNC and the web page both use it. */
import { errorReporter, guarded, inContext, ProtocolError } from "../../../../mod.ts";
import type { ConsoleOptions } from "../options.ts";
import { ViewerInput } from "../viewer_input.ts";
import { Connection, type RfbTransport } from "./connection.ts";
import { handshake } from "./handshake.ts";
import { handleMessages } from "./messages.ts";
import { Mirror } from "./mirror.ts";
import { Password } from "./password.ts";
import { NATIVE_FORMAT } from "./pixel_format.ts";
import * as P from "./protocol.ts";
import { Updater } from "./updater.ts";

export type { RfbTransport };

export const MAX_VIEWERS = 16;
/** The most clients in the handshake. A further one replaces the oldest, so that silent clients shut nobody out. */
export const MAX_HANDSHAKES = 64;
/** Some clients ask their user for the password in the middle of the handshake. */
const HANDSHAKE_TIMEOUT_MS = 120_000;

export class RfbServer implements Disposable {
  readonly #options: ConsoleOptions;
  readonly #report: (error: unknown) => void;
  readonly #password: Password | undefined;
  /** A connection is in one of these two sets until it closes. The first has the timer that ends its handshake. */
  readonly #handshakes = new Map<Connection, ReturnType<typeof setTimeout>>();
  readonly #viewers = new Set<Connection>();
  /** By scanout. A mirror exists only while it has a viewer. */
  readonly #mirrors = new Map<number, Mirror>();

  constructor(options: ConsoleOptions & { password?: string }) {
    this.#options = options;
    this.#report = errorReporter(options.onError);
    this.#password = options.password === undefined ? undefined : new Password(options.password);
  }

  /** Starts to serve a client. The transport calls `receive` with what comes, and `close` when the client has gone. */
  accept(transport: RfbTransport, scanout: number): Pick<Connection, "receive" | "close"> {
    const connection = new Connection(
      transport,
      (error) => this.#report(inContext(`Cannot serve the viewer at ${transport.name}`, error)),
    );
    const giveUp = (stuck: Connection) => stuck.fail(new ProtocolError("it has not finished its handshake"));
    if (this.#handshakes.size === MAX_HANDSHAKES) giveUp(this.#handshakes.keys().next().value!);
    this.#handshakes.set(connection, setTimeout(giveUp, HANDSHAKE_TIMEOUT_MS, connection));
    connection.resources.defer(() => this.#endHandshake(connection));
    connection.start(this.#serve(connection, transport.name, scanout));
    return connection;
  }

  #endHandshake(connection: Connection): void {
    clearTimeout(this.#handshakes.get(connection));
    this.#handshakes.delete(connection);
  }

  *#serve(connection: Connection, name: string, scanout: number): P.Reader {
    const { screen, keyboard, tablet, onConnect, onDisconnect } = this.#options;
    const send = (...parts: Uint8Array[]) => connection.send(...parts);
    const whyBusy = () => this.#viewers.size < MAX_VIEWERS ? undefined : `there are ${MAX_VIEWERS} viewers already`;
    const host = name.replace(/:\d+$/, "");
    yield* handshake(send, { whyBusy, whyWrong: this.#password?.whyWrong.bind(this.#password, host) });
    // Others may have been let in during the handshake.
    if (whyBusy()) throw new ProtocolError(whyBusy());
    this.#endHandshake(connection);

    const { resources } = connection;
    this.#viewers.add(connection);
    resources.defer(() => this.#viewers.delete(connection));
    const mirror = this.#mirrors.getOrInsertComputed(scanout, () => new Mirror(screen, scanout));
    resources.defer(() => mirror.listeners.size === 0 && this.#mirrors.delete(scanout) && mirror[Symbol.dispose]());
    const fail = (error: unknown) => connection.fail(error);
    const updater = resources.use(new Updater({ mirror, cursor: () => screen.cursor(scanout), send, fail }));
    const input = resources.use(new ViewerInput(this.#options));

    const { width, height } = updater.size;
    const title = `vhostkit${scanout > 0 ? `, monitor ${scanout + 1}` : ""}${keyboard || tablet ? "" : " (view only)"}`;
    send(P.ServerInit.encode({ width, height, pixel_format: NATIVE_FORMAT }), P.encodeString(title));
    resources.defer(guarded(() => onDisconnect?.(name), this.#report));
    guarded(() => onConnect?.(name), this.#report)();
    // The viewer's own size is no measure for its pointer, since it may not have followed a change.
    yield* handleMessages(updater, input, () => screen.frame(scanout) ?? mirror.bitmap, keyboard);
  }

  [Symbol.dispose](): void {
    for (const connection of [...this.#handshakes.keys(), ...this.#viewers]) connection.close();
  }
}
