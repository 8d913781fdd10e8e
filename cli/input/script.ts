/** The script that `--virtual` reads from standard input, with one command on each line. */
import type { Keyboard, Pointer, PointerButton } from "../../devices/input/mod.ts";
import { unknown } from "../frame/args.ts";

const COMMANDS = ["type", "key", "press", "release", "move", "click", "drag", "scroll", "hscroll", "sleep"];
const MAX_SLEEP_MS = 2 ** 31 - 1;

export interface ScriptOptions {
  /** A person types the lines, and sees each error before typing the next. */
  interactive: boolean;
  onError(message: string): void;
}

/**
 * Resolves with whether the script ran to its end. Unless it is interactive, it stops at its first error, because the
 * later lines count on the earlier ones: Enter must not follow half a command.
 */
export async function runScript(
  device: Keyboard | Pointer,
  lines: AsyncIterable<string>,
  { interactive, onError }: ScriptOptions,
): Promise<boolean> {
  let number = 1;
  const report = (error: unknown) => onError(`Line ${number}: ${(error as Error).message}`);
  try {
    for await (const line of lines) {
      await runLine(device, line).catch((error) => {
        if (!interactive || hasEnded(error)) throw error;
        report(error);
      });
      number++;
    }
    return true;
  } catch (error) {
    if (hasEnded(error)) return true;
    report(error);
    // No later line can release what is held. This fails only if the device has ended.
    device.release().catch(() => {});
    return false;
  }
}

function hasEnded(error: unknown): boolean {
  return error instanceof Deno.errors.BadResource;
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
  await ("type" in device ? runOnKeyboard(device, command, text) : runOnPointer(device, command, text.trim()));
}

function runOnKeyboard(keyboard: Keyboard, command: string, text: string): Promise<void> {
  if (command === "type" || command === "key" || command === "press") return keyboard[command](text);
  if (command === "release") return keyboard.release(text.trim() || undefined);
  throw new TypeError(`${command} needs --virtual mouse or --virtual tablet`);
}

function runOnPointer(pointer: Pointer, command: string, text: string): Promise<void> {
  // The pointer checks the name.
  const button = (name = "") => (name.toLowerCase() || undefined) as PointerButton | undefined;
  if (command === "click" || command === "press" || command === "release") return pointer[command](button(text));
  if (command === "scroll" || command === "hscroll") return pointer[command](numbers(text, `${command} N`)[0]);
  if (command === "move") {
    const [x, y] = numbers(text, "move X Y");
    return pointer.move(x, y);
  }
  if (command === "drag") {
    const [, coordinates, name] = /^(.*?)(?:\s([a-z]+))?$/is.exec(text)!;
    const [x1, y1, x2, y2] = numbers(coordinates, "drag X1 Y1 X2 Y2");
    return pointer.drag(x1, y1, x2, y2, button(name));
  }
  throw new TypeError(`${command} needs --virtual keyboard`);
}

function numbers(text: string, form: string, pattern = /^[+-]?\d+$/): number[] {
  const words = text.trim().split(/\s+/);
  if (words.length === form.split(" ").length - 1 && words.every((word) => pattern.test(word))) {
    return words.map(Number);
  }
  throw new SyntaxError(`Write "${form}" with whole numbers, not ${JSON.stringify(text.trim())}`);
}
