/** The one place that writes to standard error, and to standard output while guests are served. */
import { Output } from "./output.ts";

export const LOG_LEVELS = ["off", "error", "warn", "info", "debug", "trace"] as const;
export type LogLevel = typeof LOG_LEVELS[number];

/** Each source may log this many lines of a level at once, and after that this many a second. */
const BURST = 100;
const LINES_PER_SECOND = 1;

export const STDOUT = 1;
export const STDERR = 2;
const outputs = new Map<number, Output>();

/** Writes one line, and never waits. Control characters are escaped, so that text from a guest cannot forge another. */
export function printLine(text: string, fd = STDERR): void {
  outputs.getOrInsertComputed(fd, openOutput).write(encodeLine(text));
}

/** As {@link printLine}, for a process that is about to exit, and may lack the permission to use libc. */
export function printLastLine(text: string): void {
  if (outputs.has(STDERR)) return printLine(text);
  try {
    for (let rest = encodeLine(text); rest.length > 0;) rest = rest.subarray(Deno.stderr.writeSync(rest));
  } catch {
    // There is nobody to tell.
  }
}

function encodeLine(text: string): Uint8Array {
  const escape = (char: string) => `\\u{${char.charCodeAt(0).toString(16)}}`;
  return new TextEncoder().encode(`${text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, escape)}\n`);
}

function openOutput(fd: number): Output {
  // The loss on standard output is told on standard error, which therefore finishes last.
  if (outputs.size === 0) addEventListener("unload", () => [STDOUT, STDERR].forEach((fd) => outputs.get(fd)?.finish()));
  const source = fd === STDOUT ? "standard output" : "standard error";
  return new Output(fd, (count) => printLine(format("warn", source, `${count} lines were not read, and are left out`)));
}

function format(level: LogLevel, source: string, text: string): string {
  return `${new Date().toISOString()} ${level.toUpperCase().padEnd(5)} ${source}: ${text}`;
}

/** The log of one source, such as a socket. A source that floods it is cut short, and others are not affected. */
export class Log {
  readonly #level: LogLevel;
  readonly #source: string;
  readonly #budgets = new Map<LogLevel, { lines: number; at: number; dropped: number }>();

  constructor(level: LogLevel, source: string) {
    this.#level = level;
    this.#source = source;
  }

  enabled(level: LogLevel): boolean {
    return LOG_LEVELS.indexOf(level) <= LOG_LEVELS.indexOf(this.#level);
  }

  write(level: LogLevel, text: string): void {
    if (!this.enabled(level)) return;
    const now = performance.now();
    const budget = this.#budgets.getOrInsertComputed(level, () => ({ lines: BURST, at: now, dropped: 0 }));
    budget.lines = Math.min(BURST, budget.lines + (now - budget.at) / 1000 * LINES_PER_SECOND);
    budget.at = now;
    if (budget.lines < 1) return void budget.dropped++;
    budget.lines--;
    this.writeAlways(level, budget.dropped > 0 ? `${text} (${budget.dropped} earlier lines were left out)` : text);
    budget.dropped = 0;
  }

  /** For what the user has asked to see in full. */
  writeAlways(level: LogLevel, text: string): void {
    printLine(format(level, this.#source, text));
  }
}
