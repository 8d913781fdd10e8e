import { within } from "./wait.ts";

/** The project's root as a URL, for the imports of a script. */
const ROOT = new URL("../../", import.meta.url).href;

export interface Child extends AsyncDisposable {
  readonly process: Deno.ChildProcess;
  /** The next line of its output. */
  line(): Promise<string>;
}

export interface ScriptOptions {
  /** @default ["--allow-ffi"] */
  flags?: string[];
  /** Its limit of open fds. */
  maxFds?: number;
}

/** Runs a module in a process of its own, which disposal kills. In `source`, `"~/` stands for the project's root. */
export function startScript(source: string, { flags = ["--allow-ffi"], maxFds }: ScriptOptions = {}): Child {
  const deno = [Deno.execPath(), "run", "--quiet", "--no-config", "--no-prompt", ...flags, "-"];
  const [command, ...args] = maxFds ? ["/bin/sh", "-c", `ulimit -n ${maxFds} && exec "$@"`, "sh", ...deno] : deno;
  const process = new Deno.Command(command, { args, stdin: "piped", stdout: "piped", env: { NO_COLOR: "1" } }).spawn();
  const input = new Blob([source.replaceAll("\"~/", `"${ROOT}`)]).stream().pipeTo(process.stdin).catch(() => {});
  const output = process.stdout.pipeThrough(new TextDecoderStream()).getReader();
  let text = "";
  return {
    process,
    async line() {
      while (!text.includes("\n")) {
        const { value, done } = await within(output.read(), 30_000);
        if (done) throw new Error(`The script ended with status ${(await process.status).code}`);
        text += value;
      }
      const [line] = text.split("\n", 1);
      text = text.slice(line.length + 1);
      return line;
    },
    async [Symbol.asyncDispose]() {
      try {
        process.kill("SIGKILL");
      } catch {
        // It has ended already.
      }
      await Promise.all([process.status, input, output.cancel()]);
    },
  };
}

/** Runs a script that must print one line and then exit by itself, with status 0. Returns the line. */
export async function runScript(source: string, options?: ScriptOptions): Promise<string> {
  await using child = startScript(source, options);
  const line = await child.line();
  const { code } = await within(child.process.status);
  if (code !== 0) throw new Error(`The script ended with status ${code}`);
  return line;
}
