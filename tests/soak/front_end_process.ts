import { within } from "../support/mod.ts";

const PATIENCE_MS = 60_000;

/** front_end.ts as a child process. */
export class FrontEndProcess {
  /** It is -1 until the process is about to attach. */
  rounds = -1;
  #role;
  #child;
  #end;
  #running = true;
  #news = Promise.withResolvers();

  constructor(name, role, cwd) {
    this.#role = role;
    this.#child = new Deno.Command(Deno.execPath(), {
      args: ["run", "--quiet", "--no-config", "-A", import.meta.resolve("./front_end.ts"), name, role],
      cwd,
      env: { NO_COLOR: "1" },
      stdin: "piped",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
    const status = this.#child.status.finally(() => this.#running = false);
    this.#end = Promise.all([status, new Response(this.#child.stderr).text(), this.#count()]);
  }

  async #count() {
    for await (const { length } of this.#child.stdout) {
      this.rounds += length;
      this.#news.resolve();
      this.#news = Promise.withResolvers();
    }
    this.#news.resolve("ended");
  }

  /** Waits until it has finished that many rounds. */
  async finished(rounds) {
    while (this.rounds < rounds) {
      if (await within(this.#news.promise, PATIENCE_MS)) throw await this.#failure();
    }
  }

  async #failure() {
    return new Error(`The ${this.#role} front end failed after ${this.rounds} rounds:\n${(await this.#end)[1]}`);
  }

  /** Returns its count of rounds. Throws if it had failed by itself. */
  async kill() {
    await this[Symbol.asyncDispose]();
    const [{ signal }, errors] = await this.#end;
    if (signal !== "SIGKILL" || errors) throw await this.#failure();
    return this.rounds;
  }

  async [Symbol.asyncDispose]() {
    if (this.#running) this.#child.kill("SIGKILL");
    await this.#end;
    await this.#child.stdin.abort();
  }
}
