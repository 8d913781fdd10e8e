/** A back end, by default vhost-user-vsock, as a child process, with no permission but the one that the README names. */
import { Fd } from "../../ffi/libc/fd.ts";
import { libc } from "../../ffi/libc/libc.ts";
import { tempDir, within } from "../support/mod.ts";

const SCENE_MS = 60_000;
/** An emulated guest runs executables too. */
const WAIT_MS = 120_000;
const LIFETIME_MS = 300_000;
const F_DUPFD = 0;

export class Executable {
  stdout = "";
  stderr = "";
  #child;
  #output;
  #running = true;
  /** Resolves at the next output. Polling would take the child's share of an emulated CPU. */
  #nextOutput = Promise.withResolvers();

  /** `redirect` is for a shell, such as `2>&-`. `script` runs another program than ours. */
  constructor(args, options = {}) {
    const { name = "vsock", env, cwd, permissions = ["--allow-ffi"], lifetimeMs = LIFETIME_MS, redirect } = options;
    const { script = import.meta.resolve(`../../cli/${name}.ts`) } = options;
    const [command, ...words] = [
      ...redirect ? ["bash", "-c", `exec "$@" ${redirect}`, "sh"] : [],
      ...[Deno.execPath(), "run", "--quiet", ...permissions, script],
    ];
    this.#child = new Deno.Command(command, {
      args: [...words, ...args.map(String)],
      env: { RUST_LOG: "", ...env },
      cwd,
      stdin: "piped",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
    this.pid = this.#child.pid;
    this.input = this.#child.stdin.getWriter();
    const timer = setTimeout(() => this.kill("SIGKILL"), lifetimeMs);
    this.#output = Promise.all([
      this.#child.status.finally(() => (this.#running = false, clearTimeout(timer))),
      ...["stdout", "stderr"].map(async (name) => {
        for await (const text of this.#child[name].pipeThrough(new TextDecoderStream())) {
          this[name] += text;
          this.#nextOutput.resolve();
          this.#nextOutput = Promise.withResolvers();
        }
      }),
    ]);
  }

  get lines() {
    return this.stderr.split("\n").slice(0, -1);
  }

  /** Waits for the `count`th line of the log that matches. */
  async logged(expression, count = 1) {
    const find = () => this.lines.filter((line) => expression.test(line))[count - 1];
    while (!find()) {
      const over = await within(Promise.race([this.#nextOutput.promise, this.#output]), WAIT_MS).catch(() => true);
      if (over && !find()) throw new Error(`No ${expression} in:\n${this.stderr}`);
    }
    return find();
  }

  /** The exit status, once all output has been read. */
  async exited() {
    return (await within(this.#output, WAIT_MS))[0].code;
  }

  kill(signal = "SIGTERM") {
    if (this.#running) this.#child.kill(signal);
    return this.exited();
  }

  async [Symbol.asyncDispose]() {
    await this.kill("SIGKILL");
    await this.input.abort().catch(() => {});
  }
}

/** Runs it to its end. */
export async function run(args, options) {
  await using child = new Executable(args, options);
  return { code: await child.exited(), stdout: child.stdout, stderr: child.stderr };
}

/** A copy of `fd` that children inherit. */
export function inheritable(fd) {
  return new Fd(libc().fcntl(fd.raw, F_DUPFD, 100));
}

/** A folder with the paths of one guest in it, and an owner for all else. */
class Scene extends AsyncDisposableStack {
  dir = this.use(tempDir());
  socketPath = this.dir.join("vhost.sock");
  udsPath = this.dir.join("vm.vsock");
  flags = ["--socket", this.socketPath, "--uds-path", this.udsPath];

  get files() {
    return [...Deno.readDirSync(this.dir.path)].map(({ name }) => name).sort();
  }

  spawn(args, options) {
    return this.use(new Executable(args, options));
  }

  /** Starts it with {@link flags} and `more`, and waits until it listens. */
  async serve(more = [], options) {
    const child = this.spawn([...this.flags, ...more], options);
    await child.logged(/Listening/);
    return child;
  }
}

export function sceneTest(name, body, skipBecause) {
  Deno.test(skipBecause ? `${name} (skipped: ${skipBecause})` : name, { ignore: !!skipBecause }, async () => {
    await using scene = new Scene();
    await within(body(scene), SCENE_MS);
  });
}
