/** The one place that writes to standard error, and to standard output while guests are served. */
import { checkType } from "../../core/arguments.ts";
import { Output } from "./output.ts";

/** How much is logged, from nothing to everything. */
export type LogLevel = "off" | "error" | "warn" | "info" | "debug" | "trace";
export const LOG_LEVELS: readonly LogLevel[] = ["off", "error", "warn", "info", "debug", "trace"];
const WRITABLE_LEVELS = LOG_LEVELS.slice(1).join(", ");

/** The log of one source, such as a socket. It goes to standard error, and never waits for the reader. */
export interface Log {
  /**
   * Logs one line, if `--log-level` includes `level`. The text may come from a guest: control characters are escaped,
   * and lines are left out when they come too fast.
   */
  write(level: Exclude<LogLevel, "off">, text: string): void;
  /** Whether lines of `level` are logged. Ask before you build a costly text. */
  enabled(level: Exclude<LogLevel, "off">): boolean;
}

/** Each source may log this many lines of a level at once, and after that this many a second. */
const BURST = 100;
const LINES_PER_SECOND = 1;

export const STDOUT = 1;
export const STDERR = 2;
const outputs = new Map<number, Output>();

/** Writes one line, and never waits. Control characters are escaped, so that text from a guest cannot forge a line. */
export function printLine(text: string, fd = STDERR): void {
  outputs.getOrInsertComputed(fd, openOutput).write(encodeLine(text));
}

/** As {@link printLine}, for a process that is about to exit, and may lack the permission to use libc. */
export function printLastLine(text: string): void {
  if (outputs.has(STDERR)) return printLine(text);
  try {
    for (let rest = encodeLine(text); rest.length > 0;) rest = rest.subarray(Deno.stderr.writeSync(rest));
  } catch {
    // Standard error is closed, so the failure cannot be reported.
  }
}

function encodeLine(text: string): Uint8Array {
  const escape = (char: string) => `\\u{${char.charCodeAt(0).toString(16)}}`;
  return new TextEncoder().encode(`${text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, escape)}\n`);
}

function openOutput(fd: number): Output {
  // Lines lost on standard output are reported on standard error, which therefore finishes last.
  if (outputs.size === 0) addEventListener("unload", () => [STDOUT, STDERR].forEach((fd) => outputs.get(fd)?.finish()));
  const source = fd === STDOUT ? "standard output" : "standard error";
  return new Output(fd, (count) => printLine(format("warn", source, `${count} lines were not read, and are left out`)));
}

function format(level: LogLevel, source: string, text: string): string {
  return `${new Date().toISOString()} ${level.toUpperCase().padEnd(5)} ${source}: ${text}`;
}

/** A log with a token bucket for each level, so that a flood costs no other source or level a line. */
export class RateLimitedLog implements Log {
  readonly #level: LogLevel;
  readonly #source: string;
  readonly #buckets = new Map<LogLevel, { lines: number; at: number; dropped: number }>();

  constructor(level: LogLevel, source: string) {
    this.#level = level;
    this.#source = source;
  }

  enabled(level: LogLevel): boolean {
    return LOG_LEVELS.indexOf(level) <= LOG_LEVELS.indexOf(this.#level);
  }

  write(level: LogLevel, text: string): void {
    checkType("log", "level", level, LOG_LEVELS.indexOf(level) > 0, `one of ${WRITABLE_LEVELS}`);
    if (!this.enabled(level)) return;
    const now = performance.now();
    const bucket = this.#buckets.getOrInsertComputed(level, () => ({ lines: BURST, at: now, dropped: 0 }));
    bucket.lines = Math.min(BURST, bucket.lines + (now - bucket.at) / 1000 * LINES_PER_SECOND);
    bucket.at = now;
    if (bucket.lines < 1) return void bucket.dropped++;
    bucket.lines--;
    this.writeAlways(level, bucket.dropped > 0 ? `${text} (${bucket.dropped} earlier lines were left out)` : text);
    bucket.dropped = 0;
  }

  /** Logs a line whatever the level and the rate, for what the user has asked to see in full. */
  writeAlways(level: LogLevel, text: string): void {
    printLine(format(level, this.#source, text));
  }
}
