/**
 * Runs shell commands in a guest over its second serial port. A serial port needs no driver that is under test, and
 * its state migrates with the guest.
 *
 * The guest says `#ready` once per boot. A request is the line `ID SCRIPT` and its answer, in any order, the line
 * `ID STATUS OUTPUT`, with the script and the output in base64.
 */
import { Buffer } from "node:buffer";
import { lines, received, writeAll } from "./streams.ts";
import { awaitedLater } from "./wait.ts";

/**
 * The guest's half. Each answer is one write, which the terminal layer does not interleave with another.
 *
 * Busybox's `read` drops what it has read so far when SIGCHLD arrives. So the loop has no children while it reads:
 * each command is started by a subshell that ends at once, and the loop is not init, which would inherit the command.
 */
export const AGENT_SCRIPT = `exec 3<>/dev/ttyS1
stty raw -echo clocal 115200 <&3
answer() {
  echo "$script" | base64 -d >/run/$id.sh
  sh -e -o pipefail /run/$id.sh </dev/null >/run/$id.out 2>&1 3>&-
  status=$?
  echo "$id $status $(base64 -w 0 /run/$id.out)" >&3
}
echo "#ready" >&3
while read -r id script <&3; do (answer &); done &
wait
`;

export interface CommandResult {
  status: number;
  /** Standard output and standard error together. */
  output: string;
}

/** The host's half. */
export class Agent {
  readonly #pending = new Map<number, PromiseWithResolvers<CommandResult>>();
  #ready = Promise.withResolvers<void>();
  #lastId = 0;
  /** The port that takes the next request. Requests queue on this promise, so they are written whole and in order. */
  #port: Promise<Deno.Conn>;
  /** The port to go on with when the present one ends. */
  #successor?: Promise<Deno.Conn>;

  constructor(port: Deno.Conn) {
    this.#port = Promise.resolve(port);
    this.#listen(port);
  }

  /** Resolves once the guest has booted. */
  get ready(): Promise<void> {
    return this.#ready.promise;
  }

  /** Starts `script`. `outputPath` is the file in the guest that collects its output. */
  start(script: string): { result: Promise<CommandResult>; outputPath: string } {
    const id = ++this.#lastId;
    const answer = Promise.withResolvers<CommandResult>();
    this.#pending.set(id, answer);
    this.#port = this.#port.then(async (port) => {
      await writeAll(port, `${id} ${Buffer.from(script).toString("base64")}\n`).catch(answer.reject);
      return port;
    });
    return { result: awaitedLater(answer.promise), outputPath: `/run/${id}.out` };
  }

  /** Makes `ready` wait for the next boot. */
  expectReboot(): void {
    this.#ready = Promise.withResolvers();
  }

  /**
   * Holds back new requests until `successor` resolves, and goes on with that port. An answer may begin on the old
   * port and end on the new, so the old one is read to its end first.
   */
  moveTo(successor: Promise<Deno.Conn>): void {
    this.#port = this.#port.then(() => successor);
    this.#successor = successor;
  }

  async #listen(port: Deno.Conn): Promise<void> {
    for await (const line of lines(this.#bytes(port))) {
      // A reboot may cut an answer short, so this need not start its line.
      if (line.endsWith("#ready")) {
        this.#abandon("the guest rebooted");
        this.#ready.resolve();
        continue;
      }
      const [id, status, output = ""] = line.split(" ");
      this.#pending.get(+id)?.resolve({ status: +status, output: Buffer.from(output, "base64").toString() });
      this.#pending.delete(+id);
    }
    this.#abandon("the guest has stopped");
    awaitedLater(this.ready);
    this.#ready.reject(new Error("the guest has stopped"));
  }

  async *#bytes(port: Deno.Conn | undefined): AsyncGenerator<Uint8Array> {
    while (port) {
      yield* received(port);
      const successor = this.#successor;
      this.#successor = undefined;
      port = await successor;
    }
  }

  #abandon(reason: string): void {
    for (const answer of this.#pending.values()) answer.reject(new Error(reason));
    this.#pending.clear();
  }
}
