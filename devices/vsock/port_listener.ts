import type { Dialer } from "./endpoint.ts";
import { TYPE_SEQPACKET } from "./packet.ts";
import { StreamEndpoint, type VsockConnection } from "./stream_endpoint.ts";

/** A port of the host on which a script accepts a guest's connections. Iterating over it ends when it is closed. */
export interface VsockListener extends AsyncIterable<VsockConnection>, Disposable {
  /** The next connection. Rejects with `BadResource` once the listener is closed. */
  accept(): Promise<VsockConnection>;
  /** Frees the port and closes the connections that have not been accepted. */
  close(): void;
}

export class PortListener implements VsockListener {
  readonly #type: number;
  readonly #onClose: () => void;
  /** Connections that the script has not accepted yet. Each leaves when its flow closes, so the guest's quota bounds them. */
  readonly #unaccepted = new Set<VsockConnection>();
  readonly #waiting: ((connection: VsockConnection | undefined) => void)[] = [];
  #closed = false;

  constructor(type: number, onClose: () => void) {
    this.#type = type;
    this.#onClose = onClose;
  }

  readonly dial: Dialer = ({ guestPort, type }, done) => {
    if (type !== this.#type) return done(undefined);
    const endpoint = new StreamEndpoint(guestPort, type === TYPE_SEQPACKET);
    const { connection } = endpoint;
    endpoint.onClosed = () => this.#unaccepted.delete(connection);
    const waiter = this.#waiting.shift();
    if (waiter) waiter(connection);
    else this.#unaccepted.add(connection);
    done(endpoint);
  };

  #next(): Promise<VsockConnection | undefined> {
    const [first] = this.#unaccepted;
    this.#unaccepted.delete(first);
    return first || this.#closed ? Promise.resolve(first) : new Promise((resolve) => this.#waiting.push(resolve));
  }

  async accept(): Promise<VsockConnection> {
    const connection = await this.#next();
    if (!connection) throw new Deno.errors.BadResource("Cannot accept a connection: the listener is closed");
    return connection;
  }

  async *[Symbol.asyncIterator](): AsyncIterator<VsockConnection> {
    for (let connection; (connection = await this.#next());) yield connection;
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#onClose();
    for (const connection of this.#unaccepted) connection.close();
    this.#unaccepted.clear();
    for (const waiter of this.#waiting.splice(0)) waiter(undefined);
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
