/** `deno task fuzz`. Each target has a process, so that a crash or an endless loop still leaves its seed behind. */
import { parseArgs } from "node:util";
import { TARGETS } from "./targets/mod.ts";

const USAGE = `Usage: deno task fuzz [SECONDS] [--target NAME]... [--seed N]

Runs the targets side by side for SECONDS (default 60), from a random seed on. With --seed they start at that one, and
run no other unless SECONDS is given. A seed fixes the choices of input, but not the timing.

Targets: ${Object.keys(TARGETS).join(", ")}`;

/** A seed that takes this long has hung. */
const SILENCE_MS = 90_000;

function readArguments(): { targets: string[]; first: number; seconds: number } {
  try {
    const options = { target: { type: "string", multiple: true }, seed: { type: "string" } } as const;
    const { values: { target, seed }, positionals } = parseArgs({ args: Deno.args, options, allowPositionals: true });
    const targets = target ?? Object.keys(TARGETS);
    const first = Number(seed ?? Math.floor(Math.random() * 2 ** 31));
    const seconds = Number(positionals[0] ?? (seed === undefined ? 60 : 0));
    const sound = positionals.length <= 1 && seconds >= 0 && Number.isSafeInteger(first) && first >= 0;
    if (sound && targets.every((name) => Object.hasOwn(TARGETS, name))) return { targets, first, seconds };
  } catch {
    // An unknown flag gets the usage too.
  }
  console.error(USAGE);
  Deno.exit(2);
}

/** Returns whether the target passed. */
async function supervise(name: string, first: number, seconds: number): Promise<boolean> {
  const args = ["run", "-A", import.meta.resolve("./child.ts"), name, `${first}`, `${seconds}`];
  const child = new Deno.Command(Deno.execPath(), { args, stdout: "piped" }).spawn();
  const start = performance.now();
  const watch = () => setTimeout(() => child.kill("SIGKILL"), SILENCE_MS);
  let watchdog = watch();
  let tail = "";
  for await (const text of child.stdout.pipeThrough(new TextDecoderStream())) {
    tail = (tail + text).slice(-100);
    clearTimeout(watchdog);
    watchdog = watch();
  }
  const { success, code, signal } = await child.status;
  clearTimeout(watchdog);
  const [seed, cases] = (tail.trimEnd().split("\n").at(-1) || `${first} 0`).split(" ");
  const summary = `${name}: ${cases} cases in ${Math.round((performance.now() - start) / 1000)} s from seed ${first}`;
  if (success) console.log(summary);
  else {
    console.log(`${summary}, FAILED (${signal ?? `status ${code}`}): deno task fuzz --target ${name} --seed ${seed}`);
  }
  return success;
}

const { targets, first, seconds } = readArguments();
const passed = await Promise.all(targets.map((name) => supervise(name, first, seconds)));
Deno.exit(passed.every(Boolean) ? 0 : 1);
