/** A console whose host end is this process's standard input and output. */
import type { ConsolePort } from "../../devices/console/mod.ts";
import type { Backend } from "../frame/mod.ts";
import { linger } from "./linger.ts";

/** Ctrl-], as in telnet and virsh. */
const QUIT_KEY = 0x1d;
/** Keys are read this far ahead of the guest, so that the quit key works while the guest takes none. */
const MAX_TYPE_AHEAD_BYTES = 1024 * 1024;
/** By default these end the process at once, which would leave the terminal raw. The frame has SIGINT and SIGTERM. */
const FATAL_SIGNALS = ["SIGHUP", "SIGQUIT", "SIGUSR2", "SIGALRM"] as const;

/** The result restores the terminal. Dispose of it after the server has ended, so that it can write the last output. */
export function attachTerminal(port: ConsolePort, backend: Backend): AsyncDisposable {
  const stack = new AsyncDisposableStack();
  const report = (action: string) => (error: Error) => {
    if (!(error instanceof Deno.errors.BadResource)) backend.log().write("error", `Cannot ${action}: ${error.message}`);
  };
  const resize = () => {
    try {
      port.resize(Deno.consoleSize());
    } catch {
      // No standard stream is a terminal, so there is no size.
    }
  };
  const setRaw = (raw: boolean) => {
    try {
      Deno.stdin.setRaw(raw);
    } catch (error) {
      report("set the terminal's mode")(error as Error);
    }
  };

  Deno.addSignalListener("SIGWINCH", resize);
  resize();
  let input: ReadableStream<Uint8Array> = Deno.stdin.readable;
  if (Deno.stdin.isTerminal()) {
    for (const signal of FATAL_SIGNALS) Deno.addSignalListener(signal, () => backend.stop());
    // While this job was stopped, its shell has set modes of its own and has had any SIGWINCH.
    Deno.addSignalListener("SIGCONT", () => stack.disposed || (setRaw(true), resize()));
    setRaw(true);
    stack.defer(() => setRaw(false));
    input = input.pipeThrough(untilQuitKey(() => backend.stop()));
    backend.log().write("info", "The console is on this terminal. Press Ctrl-] to quit");
  }

  const { readable, writable } = port.open();
  // The guest's output is still wanted after the end of a file or pipe of input.
  input.pipeTo(writable, { preventClose: true, preventAbort: true }).catch(report("read standard input"));
  const output = readable.pipeTo(Deno.stdout.writable, { preventClose: true }).catch(report("write standard output"));
  stack.defer(() => linger(output));
  return stack;
}

function untilQuitKey(quit: () => void): TransformStream<Uint8Array, Uint8Array> {
  return new TransformStream<Uint8Array, Uint8Array>(
    { transform: (keys, controller) => keys.includes(QUIT_KEY) ? quit() : controller.enqueue(keys) },
    undefined,
    new ByteLengthQueuingStrategy({ highWaterMark: MAX_TYPE_AHEAD_BYTES }),
  );
}
