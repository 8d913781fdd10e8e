import { type Child, TempDir, within } from "../../tests/vm/harness/mod.ts";
import { Testpmd } from "../../tests/vm/net/testpmd.ts";
import { contenderOf, startOurs } from "../back_end.ts";
import { compare, type Contender, type Sample, type Settings, sleep } from "../compare.ts";
import { checkFrames } from "./check.ts";

const DRIVER_CORE = 0;
const BACK_END_CORE = 1;
/** Half of each ring of 256 is in circulation, which keeps both sides busy and loses nothing. */
const BURSTS = 4;

interface Loop extends Contender {
  readonly backEnd: Child;
  readonly driver: Testpmd;
}

export async function benchNet(settings: Settings): Promise<void> {
  for (const frameBytes of [64, 1500]) {
    for (const layout of ["split", "packed"]) {
      const name = `net switch, ${frameBytes} bytes, ${layout} rings`;
      if (settings.only.test(name)) await benchRow(name, frameBytes, layout === "packed", settings);
    }
  }
}

async function benchRow(name: string, frameBytes: number, packed: boolean, settings: Settings): Promise<void> {
  await using running = new AsyncDisposableStack();
  const dir = running.use(new TempDir());
  const socketsOf = (who: string) => [0, 1].map((port) => dir.file(`${who}${port}`));

  /** Both sides spin, so all but the pair that is being measured are stopped. */
  async function drive(backEnd: Child, sockets: string[]): Promise<Loop> {
    await within("the test frames", checkFrames(sockets, frameBytes, packed));
    const devargs = `packed_vq=${Number(packed)}`;
    const options = {
      core: DRIVER_CORE,
      folder: dir.path,
      sockets,
      devargs,
      frameBytes,
      bursts: BURSTS,
      args: ["--record-core-cycles"],
    };
    const loop = { ...contenderOf(backEnd), backEnd, driver: running.use(await Testpmd.circulate(options)) };
    signal(loop, "SIGSTOP");
    return loop;
  }

  const flags = ["--poll", ...socketsOf("ours").flatMap((path) => ["--socket-path", path])];
  const pinned = ["taskset", "-c", `${BACK_END_CORE}`];
  const ours = await drive(running.use(await startOurs("net", flags, socketsOf("ours"), pinned)), socketsOf("ours"));

  const vdevs = socketsOf("dpdk").map((path, port) => `net_vhost${port},iface=${path}`);
  const dpdk = running.use(
    // The same burst as ours, which suits it a little better than its default of 32.
    await Testpmd.start({ core: BACK_END_CORE, folder: dir.path, vdevs, args: ["--burst=64"] }),
  );
  await dpdk.command("start");
  const contenders = [ours, await drive(dpdk.child, socketsOf("dpdk"))];

  await compare({
    name,
    unit: "million frames a second",
    workUnit: "frame",
    peer: { target: 1.1 },
    contenders,
    run: (loop, runMs) => measure(loop, runMs, frameBytes),
  }, settings);
}

function signal({ backEnd, driver }: Loop, name: Deno.Signal): void {
  for (const { pid } of [backEnd, driver.child]) Deno.kill(pid, name);
}

async function measure(loop: Loop, runMs: number, frameBytes: number): Promise<Sample> {
  async function count(): Promise<{ at: number; frames: number }> {
    const at = performance.now();
    const ports = await loop.driver.received();
    if (ports.some(({ errors }) => errors > 0)) throw new Error(`${loop.name} delivered frames with errors`);
    // The two counters are read a moment apart.
    if (ports.some(({ frames, bytes }) => Math.round(bytes / frames) !== frameBytes)) {
      throw new Error(`${loop.name} delivered frames of the wrong size`);
    }
    return { at, frames: ports.reduce((sum, { frames }) => sum + frames, 0) };
  }
  const start = performance.now();
  signal(loop, "SIGCONT");
  await sleep(100);
  await loop.driver.busyMs();
  const before = await count();
  await sleep(runMs);
  const after = await count();
  const generatorBusy = await loop.driver.busyMs() / (performance.now() - before.at);
  signal(loop, "SIGSTOP");
  const framesPerMs = (after.frames - before.frames) / (after.at - before.at);
  // CPU time counts from the first signal to the second, so the work does too.
  return { value: framesPerMs / 1000, work: framesPerMs * (performance.now() - start), generatorBusy };
}
