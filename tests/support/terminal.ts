import { readFileSync } from "node:fs";

const quote = (word: string) => `'${word.replaceAll("'", "'\\''")}'`;

/** A pseudo-terminal of 80 by 24, made by util-linux's `script`. Its files go in the folder `dir`. */
export class Terminal {
  constructor(readonly dir: string) {}

  /** Runs `argv` on the terminal. The command's input is the keyboard, its output the screen, its status the program's. */
  command(argv: readonly string[]): string[] {
    const shell = `cd ${quote(this.dir)}; tty >tty; stty cols 80 rows 24; stty -g >before
      ${argv.map(quote).join(" ")}; status=$?; stty -g >after; exit $status`;
    return ["env", "SHELL=/bin/sh", "script", "--quiet", "--flush", "--return", "--command", shell, "/dev/null"];
  }

  #read(name: string): string {
    return readFileSync(`${this.dir}/${name}`, "utf8").trim();
  }

  /** Runs stty on it. A change of size sends SIGWINCH, as a window does. */
  async stty(...args: string[]): Promise<string> {
    const { stdout } = await new Deno.Command("stty", { args: ["-F", this.#read("tty"), ...args] }).output();
    return new TextDecoder().decode(stdout).trim();
  }

  /** Its modes before the program started. */
  get modesBefore(): string {
    return this.#read("before");
  }

  /** Its modes after the program ended. */
  get modesAfter(): string {
    return this.#read("after");
  }
}
