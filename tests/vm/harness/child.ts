/** Host processes that cannot outlive the test. */
import { logTail } from "./streams.ts";
import { until, within } from "./wait.ts";

export interface ChildOptions {
  /** What failure messages call the process. */
  name: string;
  cwd?: string;
  /** Variables on top of our own environment. */
  env?: Record<string, string>;
  /** Gives the process a group of its own and signals all of it. For programs that fork. */
  group?: boolean;
  /** Gives it a standard input for `write`. */
  input?: boolean;
}

/** A running process whose output is kept. Disposing of it kills it. */
export class Child implements AsyncDisposable {
  readonly name: string;
  /** Resolves when the process has ended and all its output is in. */
  readonly exited: Promise<Deno.CommandStatus>;
  readonly #process: Deno.ChildProcess;
  readonly #group: boolean;
  readonly #output = { stdout: "", stderr: "" };
  #running = true;

  constructor(argv: readonly string[], { name, cwd, env, group = false, input = false }: ChildOptions) {
    this.name = name;
    this.#group = group;
    // setpriv execs the program, so the pid is the program's, and the kernel kills it if we die without cleaning up.
    this.#process = new Deno.Command("setpriv", {
      args: ["--pdeathsig", "KILL", ...argv],
      cwd,
      env,
      detached: group,
      stdin: input ? "piped" : "null",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
    this.exited = Promise.all([this.#reap(), this.#collect("stdout"), this.#collect("stderr")]).then(([end]) => end);
  }

  get pid(): number {
    return this.#process.pid;
  }

  get running(): boolean {
    return this.#running;
  }

  get stdout(): string {
    return this.#output.stdout;
  }

  get stderr(): string {
    return this.#output.stderr;
  }

  async write(text: string): Promise<void> {
    const writer = this.#process.stdin.getWriter();
    await writer.write(new TextEncoder().encode(text)).finally(() => writer.releaseLock());
  }

  /** The last of the output, to append to a failure message. */
  report(): string {
    return logTail(`${this.name}: stdout`, this.stdout) + logTail(`${this.name}: stderr`, this.stderr);
  }

  /** Polls `condition`, and gives up at once if the process ends first. */
  until(what: string, condition: () => boolean): Promise<void> {
    return until(what, async () => {
      if (!this.#running) await this.exited;
      if (condition()) return true;
      if (this.#running) return false;
      throw new Error(`Gave up waiting for ${what}: ${this.name} ${describe(await this.exited)}${this.report()}`);
    });
  }

  /** Waits for the end, and throws with the output unless the status is 0. */
  async succeeded(timeoutMs?: number): Promise<void> {
    const status = await within(`${this.name} to end`, this.exited, timeoutMs).catch((error: Error) => {
      throw new Error(error.message + this.report());
    });
    if (!status.success) throw new Error(`${this.name} ${describe(status)}${this.report()}`);
  }

  /** Sends `signal` and waits for the end. */
  stop(signal: Deno.Signal = "SIGTERM"): Promise<Deno.CommandStatus> {
    if (this.#running) this.#signal(signal);
    return within(`${this.name} to end on ${signal}`, this.exited);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.stop("SIGKILL");
  }

  #signal(signal: Deno.Signal): void {
    try {
      Deno.kill(this.#group ? -this.pid : this.pid, signal);
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
    }
  }

  async #reap(): Promise<Deno.CommandStatus> {
    const status = await this.#process.status;
    this.#running = false;
    // What is left of the group would hold the pipes open.
    if (this.#group) this.#signal("SIGKILL");
    return status;
  }

  async #collect(stream: "stdout" | "stderr"): Promise<void> {
    for await (const text of this.#process[stream].pipeThrough(new TextDecoderStream())) this.#output[stream] += text;
  }
}

/** Runs a command to its end and returns its standard output. */
export async function execute(
  argv: readonly string[],
  { cwd, timeoutMs }: { cwd?: string; timeoutMs?: number } = {},
): Promise<string> {
  await using child = new Child(argv, { name: argv.join(" "), cwd, env: { LC_ALL: "C" }, group: true });
  await child.succeeded(timeoutMs);
  return child.stdout;
}

function describe({ code, signal }: Deno.CommandStatus): string {
  return signal ? `was ended by ${signal}` : `ended with status ${code}`;
}
