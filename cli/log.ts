/** The one place that writes to standard error. */

export const LOG_LEVELS = ["off", "error", "warn", "info", "debug", "trace"] as const;
export type LogLevel = typeof LOG_LEVELS[number];

/** Each source may log this many lines of a level at once, and after that this many a second. */
const BURST = 100;
const LINES_PER_SECOND = 1;

/** Writes one line. Control characters are escaped, so that text from a guest cannot forge another. */
export function printLine(text: string, stream: Pick<typeof Deno.stderr, "writeSync"> = Deno.stderr): void {
  const escaped = text.replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, (char) => `\\u{${char.charCodeAt(0).toString(16)}}`);
  try {
    for (let rest = new TextEncoder().encode(`${escaped}\n`); rest.length > 0;) {
      rest = rest.subarray(stream.writeSync(rest));
    }
  } catch {
    // With the stream closed or full there is nobody to tell, and no reason to stop serving.
  }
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
    printLine(`${new Date().toISOString()} ${level.toUpperCase().padEnd(5)} ${this.#source}: ${text}`);
  }
}
