/** The VNC server against QEMU's, with the same guest and the same client. */
import { Driver } from "../../mod.ts";
import { Encoding, RfbClient } from "../../tests/devices/gpu/console/support/rfb_client.ts";
import { Cmd, GpuGuest } from "../../tests/devices/gpu/support/guest.ts";
import { type Child, TempDir, within } from "../../tests/vm/harness/mod.ts";
import { contenderOf, startOurs } from "../back_end.ts";
import { compare, type Contender, percentile, type Sample, type Settings, sleep } from "../compare.ts";
import { startQemuGpu } from "./qemu_gpu.ts";

const [WIDTH, HEIGHT] = [1920, 1080];
const RESOURCE = 1;
const RGB = 0xffffff;
/** The longest pause between two small changes. It varies, so that they do not fall in step with a server's timer. */
const MAX_PAUSE_MS = 30;

const LOADS = [
  { name: "vnc full screen, raw", encoding: Encoding.RAW, area: [0, 0, WIDTH, HEIGHT] },
  { name: "vnc full screen, ZRLE", encoding: Encoding.ZRLE, area: [0, 0, WIDTH, HEIGHT] },
  { name: "vnc small change, median", encoding: Encoding.ZRLE, area: [400, 300, 16, 16] },
];

interface Subject extends Contender {
  readonly guest: GpuGuest;
  readonly client: RfbClient;
  /** Which of the two pictures was drawn last. */
  shown: number;
}

/** A wallpaper with a gradient, and a window of text over a third of it. The two variants differ in every pixel. */
function desktop(variant: number): Uint32Array {
  return new Uint32Array(WIDTH * HEIGHT).map((_, i) => {
    const [x, y] = [i % WIDTH, Math.floor(i / WIDTH)];
    if (x < 200 || x >= 1200 || y < 150 || y >= 850) return (x >> 3) << 16 | (x + y >> 4) << 8 | 0x80 + variant;
    const letter = Math.imul((x >> 3) + 251 * ((y >> 4) + variant), 0x9e3779b1) >>> 27;
    const isInk = y % 16 < 11 && Math.imul(letter + 1, 0x85ebca6b) >>> x % 8 + 8 * (y % 16 >> 2) & 1 && x % 8 < 6;
    return (isInk ? 0xd0d0d0 : 0x101010) + variant;
  });
}

export async function benchVnc(settings: Settings): Promise<void> {
  for (const load of LOADS) if (settings.only.test(load.name)) await benchLoad(load, settings);
}

async function benchLoad({ name, encoding, area }: typeof LOADS[number], settings: Settings): Promise<void> {
  await using running = new AsyncDisposableStack();
  const dir = running.use(new TempDir());
  const pictures = [desktop(0), desktop(1)];

  /** The backing holds both pictures, one after the other. */
  async function attach(server: Child, driver: Driver, vncPath: string): Promise<Subject> {
    const guest = new GpuGuest(driver);
    const both = Uint32Array.from(pictures.flatMap((picture) => [...picture]));
    await guest.show(RESOURCE, WIDTH, HEIGHT, both);
    await guest.run(Cmd.FLUSH, [0, 0, WIDTH, HEIGHT, RESOURCE, 0]);
    const client = running.use(await RfbClient.connect(vncPath, { encodings: [encoding, Encoding.DESKTOP_SIZE] }));
    await client.update(false);
    return { ...contenderOf(server), generators: [Deno.pid], guest, client, shown: 0 };
  }

  /** Draws the other picture in `area`, and returns the milliseconds from the flush until the client has it. */
  async function change(subject: Subject, everyPixel: boolean): Promise<number> {
    const { guest, client } = subject;
    const [x, y, width, height] = area;
    const picture = pictures[subject.shown ^= 1];
    const update = client.update();
    await guest.run(Cmd.TRANSFER_2D, [...area, 4 * ((subject.shown * HEIGHT + y) * WIDTH + x), 0, RESOURCE, 0]);
    const start = performance.now();
    await Promise.all([guest.run(Cmd.FLUSH, [...area, RESOURCE, 0]), update]);
    for (let i = width * height - 1; i >= 0; i -= everyPixel ? 1 : 1021) {
      const at = (y + Math.floor(i / width)) * WIDTH + x + i % width;
      while ((client.pixels[at] ^ picture[at]) & RGB) await client.update();
    }
    return performance.now() - start;
  }

  const isSmall = area[2] < WIDTH;
  async function run(subject: Subject, runMs: number, warmUp: boolean): Promise<Sample> {
    const times = [];
    const start = performance.now();
    while (performance.now() - start < runMs) {
      if (isSmall) await sleep(MAX_PAUSE_MS * Math.random());
      times.push(await change(subject, warmUp));
    }
    const rate = 1000 * times.length / (performance.now() - start);
    return { value: isSmall ? percentile(times, 0.5) : rate, work: times.length };
  }

  const [socketPath, ours, theirs] = ["gpu", "ours", "theirs"].map((file) => dir.file(file));
  const backEnd = running.use(await startOurs("gpu", ["-s", socketPath, "--vnc", `unix:${ours}`], [socketPath, ours]));
  const { qemu, driver } = await startQemuGpu(running, dir, theirs);
  await compare({
    name,
    ...isSmall ? { unit: "ms from the flush", lessIsBetter: true, most: 10 } : { unit: "updates a second", least: 60 },
    workUnit: "update",
    peer: {},
    contenders: [
      await attach(backEnd, running.use(await Driver.attach(socketPath, { queueCount: 2, queueSize: 64 })), ours),
      await attach(qemu, driver as Driver, theirs),
    ],
    run: (subject, runMs, warmUp) => within(name, run(subject, runMs, warmUp), runMs + 60_000),
  }, settings);
}
