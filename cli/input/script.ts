/** The script that `--virtual` reads from standard input, with one command on each line. */
import type { Keyboard, Pointer } from "../../devices/input/mod.ts";
import { linesOf } from "../common/text.ts";
import { unknown } from "../frame/args.ts";

const COMMANDS = ["type", "key", "move", "click", "scroll", "sleep"];
const MAX_SLEEP_MS = 2 ** 31 - 1;

/** A wrong line is reported and skipped, since ending the program would take the device from a running guest. */
export async function runScript(
  device: Keyboard | Pointer,
  script: ReadableStream<Uint8Array>,
  report: (message: string) => void,
): Promise<void> {
  let number = 0;
  for await (const line of linesOf(script)) {
    number++;
    try {
      await runLine(device, line);
    } catch (error) {
      if (error instanceof Deno.errors.BadResource) return;
      report(`Line ${number}: ${(error as Error).message}`);
    }
  }
}

async function runLine(device: Keyboard | Pointer, line: string): Promise<void> {
  // The text of `type` starts after one space, and keeps any further spaces.
  const [, word, text] = /^\s*(\S*)\s?(.*)$/s.exec(line)!;
  const command = word.toLowerCase();
  if (command === "" || command.startsWith("#")) return;
  if (!COMMANDS.includes(command)) throw new SyntaxError(unknown("command", word, COMMANDS));
  if (command === "sleep") {
    const [ms] = numbers(text, "sleep MS", /^\d+$/);
    return await new Promise((resolve) => setTimeout(resolve, Math.min(ms, MAX_SLEEP_MS)));
  }
  if (command === "type" || command === "key") {
    if (!("type" in device)) throw new TypeError(`${command} needs --virtual keyboard`);
    return await (command === "type" ? device.type(text) : device.key(text.trim()));
  }
  if ("type" in device) throw new TypeError(`${command} needs --virtual mouse or --virtual tablet`);
  if (command === "click") return await device.click((text.trim().toLowerCase() || "left") as "left");
  if (command === "scroll") return await device.scroll(numbers(text, "scroll N")[0]);
  const [x, y] = numbers(text, "move X Y");
  await device.move(x, y);
}

function numbers(text: string, form: string, pattern = /^[+-]?\d+$/): number[] {
  const words = text.trim().split(/\s+/);
  if (words.length === form.split(" ").length - 1 && words.every((word) => pattern.test(word))) {
    return words.map(Number);
  }
  throw new SyntaxError(`Write "${form}" with whole numbers, not ${JSON.stringify(text.trim())}`);
}
