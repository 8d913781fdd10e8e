/** What `--stats` prints. */
import type { Port } from "../../devices/net/mod.ts";

/** Prints a line for each port at every interval, and once more when it is disposed of. */
export function printStatsEvery(
  seconds: number,
  ports: ReadonlyMap<string, Port>,
  print: (line: string) => void,
): Disposable {
  const printAll = () => ports.forEach((port, name) => print(`${name}: ${describePort(port)}`));
  const stack = new DisposableStack();
  stack.defer(printAll);
  stack.adopt(setInterval(printAll, seconds * 1000), clearInterval);
  return stack;
}

function describePort({ up, counters: { framesIn, bytesIn, framesOut, bytesOut, drops } }: Port): string {
  const causes = Object.entries(drops).filter(([, count]) => count > 0).map((entry) => entry.join("="));
  return [
    up ? "up" : "down",
    `in ${framesIn} frames ${bytesIn} bytes`,
    `out ${framesOut} frames ${bytesOut} bytes`,
    `drops ${causes.join(" ") || "none"}`,
  ].join(", ");
}
