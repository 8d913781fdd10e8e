/** vhost-user-net as a user runs it, seen through its --stats and its --pcap. */
import assert from "node:assert/strict";
import { backEndCommand, execute, stableProgram, startServer, TempDir } from "../harness/mod.ts";
import { logTail } from "../harness/streams.ts";

const STATS_LINE = /^(.+): (up|down), in (\d+) frames (\d+) bytes, out (\d+) frames (\d+) bytes, drops (.+)\n/gm;

export class Switch {
  dir = new TempDir();
  process;
  #argv;
  #sockets;

  /** `ports` gives each port's name and its keys, such as `{ a: "vlan=10", b: "" }`. `wrapper` must exec the switch. */
  static async start(ports, { flags = [], capture = false, wrapper = [] } = {}) {
    await using stack = new AsyncDisposableStack();
    const network = stack.use(new Switch());
    network.#sockets = Object.keys(ports).map((name) => network.socket(name));
    network.#argv = [
      ...wrapper,
      ...backEndCommand("net", [
        ...Object.entries(ports)
          .flatMap(([name, keys]) => ["--port", `socket=${network.socket(name)}${keys && `,${keys}`}`]),
        ...capture ? ["--pcap", network.dir.file("capture")] : [],
        ...["--stats", "1", ...flags],
      ]),
    ];
    await network.restart();
    stack.move();
    return network;
  }

  socket(port) {
    return this.dir.file(port);
  }

  /** Kills the process, if there is one, and starts another on the same sockets. */
  async restart() {
    await this.process?.stop("SIGKILL");
    this.process = await startServer("switch", this.#argv, this.#sockets);
  }

  /** The counters of the next report, by the name of the port or TAP interface. */
  async counters() {
    const { process } = this;
    const start = process.stdout.length;
    const portCount = this.#argv.filter((arg) => arg === "--port" || arg === "--tap").length;
    const lines = () => [...process.stdout.slice(start).matchAll(STATS_LINE)];
    await process.until("its counters", () => lines().length >= portCount);
    return Object.fromEntries(
      lines().map(([, name, link, framesIn, bytesIn, framesOut, bytesOut, drops]) => [name.split("/").at(-1), {
        up: link === "up",
        framesIn: +framesIn,
        bytesIn: +bytesIn,
        framesOut: +framesOut,
        bytesOut: +bytesOut,
        drops: Object.fromEntries([...drops.matchAll(/(\w+)=(\d+)/g)].map(([, cause, count]) => [cause, +count])),
      }]),
    );
  }

  /** Runs `action`, and returns what each port carried meanwhile. */
  async carried(action) {
    const before = await this.counters();
    await action();
    const after = await this.counters();
    for (const [name, port] of Object.entries(after)) {
      for (const key of ["framesIn", "bytesIn", "framesOut", "bytesOut"]) port[key] -= before[name][key];
    }
    return after;
  }

  /** What tcpdump prints for the captured frames that match `filter`, a line each. The switch must have stopped. */
  async captured(filter) {
    // As root, tcpdump would change to a user that only an installed package creates.
    const argv = [...await stableProgram("tcpdump"), "-Z", "root", "-tenr", this.dir.file("capture"), filter];
    return (await execute(argv)).split("\n").filter(Boolean);
  }

  /** The errors and warnings that the present process has logged. */
  complaints() {
    return this.process.stderr.split("\n").filter((line) => /^\S+ (ERROR|WARN)/.test(line));
  }

  /** Ends the switch, which must have found no malformed frame. It has one complaint for each of `expected`. */
  async stop(...expected) {
    assert.equal(this.complaints().length, expected.length, this.report());
    this.complaints().forEach((line, i) => assert.match(line, expected[i]));
    assert.equal((await this.process.stop()).code, 0, this.report());
    assert.doesNotMatch(this.process.stdout, /(short|oversized|offload|source|spoofed)=/);
  }

  /** Each port's latest counters, and the end of the log. */
  report() {
    const latest = new Map([...this.process.stdout.matchAll(STATS_LINE)].map(([line, name]) => [name, line]));
    return logTail("switch: counters", [...latest.values()].join("")) + logTail("switch: log", this.process.stderr);
  }

  async [Symbol.asyncDispose]() {
    await this.process?.stop("SIGKILL");
    this.dir[Symbol.dispose]();
  }
}
