/** vhost-user-input as a child process, with a standard input and no permission but the one that the README names. */
import { within } from "../../support/mod.ts";

const ENTRY = import.meta.resolve("../../../cli/input.ts");
/** An emulated guest runs this too. */
const TIMEOUT_MS = 120_000;

export function startInput(args: readonly string[]) {
  const child = new Deno.Command(Deno.execPath(), {
    args: ["run", "--quiet", "--allow-ffi", ENTRY, ...args],
    env: { RUST_LOG: "" },
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  const input = child.stdin.getWriter();
  const output = { stdout: "", stderr: "" };
  let running = true;
  /** Polling would take the child's share of an emulated CPU. */
  let news = Promise.withResolvers<void>();
  const ended = Promise.all([
    child.status.finally(() => running = false),
    ...Object.keys(output).map(async (name) => {
      for await (const text of child[name].pipeThrough(new TextDecoderStream())) {
        output[name] += text;
        news.resolve();
        news = Promise.withResolvers();
      }
    }),
  ]);
  return {
    input,
    output,
    get lines() {
      return output.stderr.split("\n").slice(0, -1);
    },
    /** Waits for the `count`th line of the log that matches. */
    async logged(expression: RegExp, count = 1) {
      const find = () => this.lines.filter((line) => expression.test(line))[count - 1];
      while (!find()) {
        const over = await within(Promise.race([news.promise, ended]), TIMEOUT_MS).catch(() => true);
        if (over && !find()) throw new Error(`No ${expression} in:\n${output.stderr}`);
      }
    },
    exited: async () => (await within(ended, TIMEOUT_MS))[0].code,
    kill(signal: Deno.Signal = "SIGTERM") {
      if (running) child.kill(signal);
      return this.exited();
    },
    async [Symbol.asyncDispose]() {
      await this.kill("SIGKILL");
      await input.abort().catch(() => {});
    },
  };
}
