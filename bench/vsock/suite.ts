import { reactor } from "../../core/reactor.ts";
import { VsockGuest } from "../../devices/vsock/driver/mod.ts";
import { backEndCommand, sidProgram, startServer, TempDir, within } from "../../tests/vm/harness/mod.ts";
import { compare, type Contender, type Sample, type Settings, sleep } from "../compare.ts";
import { cpuMs, residentMiB } from "../process.ts";
import { type Connect, direct, throughGuest } from "./client.ts";
import { ECHO_PORT } from "./pattern.ts";
import { bulkToGuest, bulkToHost, roundTrips } from "./workloads.ts";

const KIB = 1024;
const IDLE_MS = 5000;

interface Route extends Contender {
  readonly connect: Connect;
}

export async function benchVsock(settings: Settings): Promise<void> {
  reactor().maySpin = false;
  await using running = new AsyncDisposableStack();
  const dir = running.use(new TempDir());
  const rustCommand = await sidProgram("vhost-device-vsock");
  let count = 0;

  async function startHost(): Promise<string> {
    const udsPath = dir.file(`host${count++}`);
    const argv = [Deno.execPath(), "run", "--allow-ffi", import.meta.resolve("./host.ts"), udsPath];
    running.use(await startServer("the host program", argv, [`${udsPath}_${ECHO_PORT}`]));
    return udsPath;
  }

  async function start(program: "vhostkit" | "vhost-device-vsock", bufferKiB?: number): Promise<Route> {
    const udsPath = await startHost();
    const socketPath = `${udsPath}.sock`;
    const args = ["--socket", socketPath, "--uds-path", udsPath];
    if (bufferKiB) args.push("--tx-buffer-size", String(bufferKiB * KIB));
    const argv = program === "vhostkit" ? backEndCommand("vsock", args) : [...rustCommand, ...args];
    const { pid } = running.use(await startServer(program, argv, [socketPath]));
    const guest = running.use(await VsockGuest.attach(socketPath));
    return { name: bufferKiB ? `${program}, ${bufferKiB} KiB` : program, pid, connect: throughGuest(guest) };
  }

  const row = (
    name: string,
    [unit, workUnit]: string[],
    contenders: Route[],
    run: (connect: Connect, runMs: number, warmUp: boolean) => Promise<Sample>,
  ) =>
    compare({
      name,
      unit,
      workUnit,
      contenders,
      run: ({ connect }, runMs, warmUp) => within(name, run(connect, runMs, warmUp), runMs + 60_000),
    }, settings);

  const ours = await start("vhostkit");
  const rust = await start("vhost-device-vsock");
  const all = [ours, rust, { name: "a plain Unix socket (the limit)", connect: direct(await startHost()) }];
  const [bulk, trips] = [["MiB/s", "GiB"], ["µs, less is better", "round trip"]];

  await idle("vsock idle, at first", [ours, rust], settings);
  await row("vsock bulk, guest to host", bulk, [...all, await start("vhost-device-vsock", 256)], bulkToHost);
  await row("vsock bulk, host to guest", bulk, all, bulkToGuest);
  await row("vsock 64-byte round trip, median", trips, all, (connect, runMs) => roundTrips(connect, runMs, 0.5));
  await row("vsock 64-byte round trip, p99", trips, all, (connect, runMs) => roundTrips(connect, runMs, 0.99));
  await idle("vsock idle, after the load", [ours, rust], settings);

  const bySize = "vsock buffer sizes, guest to host";
  if (!settings.only.test(bySize)) return;
  const sized = [];
  for (const size of [256, 64, 128, 512, 1024]) sized.push(await start("vhostkit", size));
  await row(bySize, bulk, sized, bulkToHost);
}

/** With a guest attached and a connection open. */
async function idle(name: string, routes: readonly Route[], { only }: Settings): Promise<void> {
  if (!only.test(name)) return;
  const clients = await Promise.all(routes.map(({ connect }) => connect(ECHO_PORT)));
  await sleep(1000);
  const before = routes.map(({ pid }) => cpuMs(pid!));
  await sleep(IDLE_MS);
  console.log(`\n${name}`);
  routes.forEach(({ name, pid }, i) => {
    const cpu = `CPU ${cpuMs(pid!) - before[i]} ms in ${IDLE_MS / 1000} s`;
    console.log(`  ${name.padEnd(34)}${residentMiB(pid!).toFixed(1).padStart(9)} MiB resident, ${cpu}`);
  });
  for (const client of clients) await client.close();
}
