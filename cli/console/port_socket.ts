/** A port whose host end is a listening socket. The port is open while a client is being served, one after another. */
import { AsyncFd } from "../../core/async_fd.ts";
import type { ConsolePort } from "../../devices/console/mod.ts";
import { type Fd, listen, type ListenAddress, type Listening, Readiness, SystemError } from "../../mod.ts";
import type { Log } from "../frame/mod.ts";
import { linger } from "./linger.ts";

/** The one that is being served, and those that wait for their turn. */
const MAX_CLIENTS = 16;
const CHUNK_BYTES = 64 * 1024;

export class PortSocket implements AsyncDisposable {
  readonly #port: ConsolePort;
  readonly #log: Log;
  readonly #listening: Listening;
  /** The first is being served. */
  readonly #clients: AsyncFd[] = [];
  #output: Promise<void> | undefined;

  constructor(port: ConsolePort, address: ListenAddress, log: Log) {
    this.#port = port;
    this.#log = log;
    this.#listening = listen(address, (client) => this.#accept(client), (error) => this.#report(error));
  }

  get address(): string {
    return this.#listening.address;
  }

  #accept(client: Fd): void {
    if (this.#clients.length === MAX_CLIENTS) throw new Error(`Cannot accept a client: it has ${MAX_CLIENTS} already`);
    if (this.#clients.push(new AsyncFd(client)) === 1) this.#serveClients();
    else this.#log.write("info", `A client of ${this.address} waits for the one before it to leave`);
  }

  async #serveClients(): Promise<void> {
    for (; this.#clients.length > 0; this.#clients.shift()) {
      using client = this.#clients[0];
      await this.#serve(client).catch((error) => this.#report(error));
      await linger(this.#output);
    }
  }

  /** A port cannot be closed in one direction only, so the end of the client's input ends the connection. */
  async #serve(client: AsyncFd): Promise<void> {
    using streams = this.#port.open();
    const toClient = new WritableStream<Uint8Array>({ write: (bytes) => client.writeAll(bytes) });
    this.#output = streams.readable.pipeTo(toClient).catch((error) => this.#report(error));
    const toGuest = streams.writable.getWriter();
    const buffer = new Uint8Array(CHUNK_BYTES);
    for (let count; (count = client.fd.read(buffer)) !== 0;) {
      await (count === undefined ? client.until(Readiness.READABLE) : toGuest.write(buffer.subarray(0, count)));
    }
  }

  #report(error: Error): void {
    const hasEnded = SystemError.is(error, "EPIPE", "ECONNRESET", "EBADF") || error instanceof Deno.errors.BadResource;
    if (!hasEnded) this.#log.write("error", `${this.address}: ${error.message}`);
  }

  /** The server must have ended, so that the port's output does. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.#listening[Symbol.dispose]();
    await linger(this.#output);
    for (const client of this.#clients.splice(0)) client[Symbol.dispose]();
  }
}
