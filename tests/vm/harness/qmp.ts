/** A client of the QEMU Machine Protocol (QEMU's docs/interop/qmp-spec.rst). */
import { lines, received, writeAll } from "./streams.ts";
import { within } from "./wait.ts";

export class Qmp {
  readonly #socket: Deno.Conn;
  readonly #lines: AsyncGenerator<string, void>;
  #previous: Promise<unknown> = Promise.resolve();

  private constructor(socket: Deno.Conn) {
    this.#socket = socket;
    this.#lines = lines(received(socket));
  }

  /** Negotiates on `socket`, which stays the caller's. */
  static async open(socket: Deno.Conn): Promise<Qmp> {
    const qmp = new Qmp(socket);
    await qmp.execute("qmp_capabilities");
    return qmp;
  }

  /** Runs a command, after those already asked for, and returns its result. */
  execute<T = unknown>(command: string, args: object = {}): Promise<T> {
    const result = this.#previous.then(() => this.#exchange<T>(command, args));
    this.#previous = result.catch(() => {});
    return within(`QEMU to answer ${command}`, result);
  }

  async #exchange<T>(command: string, args: object): Promise<T> {
    await writeAll(this.#socket, JSON.stringify({ execute: command, arguments: args }) + "\n");
    for (;;) {
      const { done, value } = await this.#lines.next();
      if (done) throw new Error(`QEMU ended before it answered ${command}`);
      // Whatever is neither a result nor an error is the greeting or an event.
      const message: { return?: T; error?: { desc: string } } = JSON.parse(value);
      if (message.error) throw new Error(`QEMU refused ${command}: ${message.error.desc}`);
      if (message.return !== undefined) return message.return;
    }
  }
}
