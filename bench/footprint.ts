/** What a back end costs before it does anything. */
import { existsSync } from "node:fs";
import { bundle } from "../cli/packaging/bundle.ts";
import { backEndCommand, Child, sidProgram, TempDir } from "../tests/vm/harness/mod.ts";
import { compare, type Contender, judge, type Sample, type Settings, sleep } from "./compare.ts";
import { cpuMs, residentMiB } from "./process.ts";
import { ECHO_PORT } from "./vsock/pattern.ts";
import { PEER, Stage } from "./vsock/stage.ts";
import { bulkToGuest, bulkToHost } from "./vsock/workloads.ts";

const IDLE_MS = 5000;
const LONGEST_START_MS = 30_000;
/** Each back end's flags, after those for its socket. Other paths are made from the socket's. */
const FLAGS: Record<string, (socket: string) => string[]> = {
  vsock: (socket) => ["--uds-path", `${socket}.uds`],
  net: () => [],
  gpu: () => [],
  crypto: () => [],
  input: () => ["--virtual", "keyboard"],
  can: () => ["--virtual-bus"],
};

export async function benchFootprint(settings: Settings): Promise<void> {
  if (settings.only.test("start-up")) await benchStart(settings);
  if (settings.only.test("idle memory")) await benchIdle(settings);
}

interface Program extends Contender {
  command(socket: string): string[];
}

async function benchStart(settings: Settings): Promise<void> {
  const peer = await sidProgram(PEER);
  using dist = new TempDir();
  await bundle(dist.path, ["vhost-user-vsock"]);
  const contenders: Program[] = Object.entries(FLAGS).map(([name, flags]) => ({
    name: `cli/${name}.ts`,
    command: (socket) => backEndCommand(name, ["--socket-path", socket, ...flags(socket)]),
  }));
  const vsockBy = (name: string, program: string[]): Program => ({
    name,
    command: (socket) => [...program, "--socket", socket, ...FLAGS.vsock(socket)],
  });
  const script = "Deno.writeTextFileSync(Deno.args[1], '')";
  await Deno.writeTextFile(dist.file("empty.js"), script);
  contenders.unshift(vsockBy("vhost-user-vsock, bundled", [dist.file("vhost-user-vsock")]), vsockBy(PEER, peer));
  contenders.push(vsockBy("Deno with a script of one line", [Deno.execPath(), "run", "-A", dist.file("empty.js")]));

  async function run({ command }: Program): Promise<Sample> {
    using dir = new TempDir();
    const socket = dir.file("s");
    const start = performance.now();
    await using child = new Child(command(socket), { name: "the back end", input: true });
    // The socket's file appears only microseconds before the socket listens.
    while (!existsSync(socket) && !existsSync(`${socket}0`)) {
      if (performance.now() - start > LONGEST_START_MS) throw new Error(`No socket came${child.report()}`);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 0.5);
    }
    const value = performance.now() - start;
    // Deno fills its cache of compiled code after the start.
    await sleep(200);
    return { value, work: 1 };
  }
  const unit = "ms from exec to a socket";
  await compare(
    { name: "start-up", unit, workUnit: "start", lessIsBetter: true, most: 150, peer: {}, contenders, run },
    settings,
  );
}

/** With one guest attached and a connection open. */
async function benchIdle({ results, runMs }: Settings): Promise<void> {
  await using stage = new Stage();
  const routes = [await stage.start("vhostkit"), await stage.start(PEER)];
  for (const { connects: [connect] } of routes) await connect(ECHO_PORT);

  async function report(name: string): Promise<void> {
    await sleep(1000);
    const before = routes.map(({ pid }) => cpuMs(pid!));
    await sleep(IDLE_MS);
    const sizes = routes.map(({ pid }) => residentMiB(pid!));
    console.log(`\n${name} (MiB resident, less is better)`);
    routes.forEach(({ name, pid }, i) => {
      const cpu = `CPU ${(cpuMs(pid!) - before[i]).toFixed(1)} ms in ${IDLE_MS / 1000} s`;
      console.log(`  ${name.padEnd(32)}${sizes[i].toFixed(1).padStart(10)}  ${cpu}`);
    });
    judge("at most 60", sizes[0] <= 60);
    results.push({ name, advantage: sizes[1] / sizes[0] });
  }

  await report("idle memory, at first");
  for (const route of routes) for (const workload of [bulkToHost, bulkToGuest]) await workload(route, runMs, false);
  await report("idle memory, after a load");
}
