import { reactor } from "../../core/reactor.ts";
import { Driver, type GuestBuffer } from "../../mod.ts";
import { Display } from "../../tests/devices/gpu/support/display.ts";
import { type Backing, Cmd, encode, GpuGuest, noise, Resp } from "../../tests/devices/gpu/support/guest.ts";
import { type Child, sidProgram, startServer, TempDir, within } from "../../tests/vm/harness/mod.ts";
import { contenderOf, startOurs } from "../back_end.ts";
import { compare, type Contender, type Sample, type Settings } from "../compare.ts";

const [WIDTH, HEIGHT] = [1920, 1080];
const PAGE = 4096;
const RESOURCE = 1;

interface Load {
  readonly name: string;
  readonly width: number;
  readonly height: number;
  /** How many updates the guest keeps under way. */
  readonly depth: number;
  /** The backing is in pieces of this size. */
  readonly pieceBytes: number;
  readonly target?: number;
}

const SMALL = { width: 64, height: 64 };
const LOADS: Load[] = [
  { name: "gpu full screen", width: WIDTH, height: HEIGHT, depth: 2, pieceBytes: PAGE, target: 1.2 },
  { name: "gpu 64x64 rectangles", ...SMALL, depth: 16, pieceBytes: PAGE },
  { name: "gpu 64x64 rectangles, one at a time", ...SMALL, depth: 1, pieceBytes: PAGE },
  { name: "gpu 64x64 rectangles, backing in one piece", ...SMALL, depth: 16, pieceBytes: Infinity },
];

interface Card extends Contender {
  readonly guest: GpuGuest;
  readonly backing: Backing;
  readonly display: Display;
  /** For each update under way: its two commands and their two responses. */
  readonly slots: GuestBuffer[][];
}

export async function benchGpu(settings: Settings): Promise<void> {
  reactor().maySpin = false;
  for (const load of LOADS) if (settings.only.test(load.name)) await benchLoad(load, settings);
}

async function benchLoad(load: Load, settings: Settings): Promise<void> {
  await using running = new AsyncDisposableStack();
  const dir = running.use(new TempDir());

  async function attach(backEnd: Child, socketPath: string): Promise<Card> {
    running.use(backEnd);
    const driver = running.use(await Driver.attach(socketPath, { queueCount: 2, queueSize: 64 }));
    const display = await running.use(new Display()).plugInto(driver.frontend);
    const guest = new GpuGuest(driver);
    display.log = undefined;
    const backing = await guest.show(RESOURCE, WIDTH, HEIGHT, noise(WIDTH * HEIGHT), { pieceBytes: load.pieceBytes });
    await guest.run(Cmd.FLUSH, [0, 0, WIDTH, HEIGHT, RESOURCE, 0]);
    // The display answers this only after it has read the first picture.
    await guest.ask(Cmd.GET_DISPLAY_INFO);
    const slots = Array.from({ length: load.depth }, () => [56, 24, 48, 24].map((size) => driver.allocate(size)));
    return { ...contenderOf(backEnd), generators: [Deno.pid], guest, backing, display, slots };
  }

  const [ours, theirs] = [dir.file("ours"), dir.file("qemu")];
  const peer = [...await sidProgram("vhost-user-gpu", "qemu-system-gui"), "--socket-path", theirs];
  const contenders = [
    await attach(await startOurs("gpu", ["--socket-path", ours], [ours]), ours),
    await attach(await startServer("QEMU's vhost-user-gpu", peer, [theirs]), theirs),
  ];
  await compare({
    name: load.name,
    unit: "updates a second",
    workUnit: "update",
    peer: { target: load.target ?? 1 },
    contenders,
    run: (card, runMs, warmUp) => within(load.name, update(card, load, runMs, warmUp), runMs + 60_000),
  }, settings);
}

/** Each run has its own picture. */
let runs = 1;

/** An update counts once the display has it, at the place that it was meant for and with the right pixels. */
function update(card: Card, load: Load, runMs: number, everyPixel: boolean): Promise<Sample> {
  const { guest: { driver: { queues: [queue] } }, display, slots } = card;
  const { width, height } = load;
  const pixels = noise(WIDTH * HEIGHT, ++runs);
  card.backing.fill(pixels);
  const left = (index: number) => index * 67 % (WIDTH - width + 1);
  const top = (index: number) => index * 41 % (HEIGHT - height + 1);
  const { promise, resolve, reject } = Promise.withResolvers<Sample>();
  const start = performance.now();
  let [sent, answered, shown] = [0, 0, 0];

  const senders = slots.map(([transfer, transferred, flush, flushed]) => {
    transfer.bytes.set(encode(Cmd.TRANSFER_2D, [0, 0, width, height, 0, 0, RESOURCE, 0]));
    flush.bytes.set(encode(Cmd.FLUSH, [0, 0, width, height, RESOURCE, 0]));
    const [a, b, c, d] = [transfer, transferred, flush, flushed].map(({ bytes }) =>
      new Uint32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4)
    );
    return () => {
      a[6] = c[6] = left(sent);
      a[7] = c[7] = top(sent++);
      a[10] = 4 * (a[7] * WIDTH + a[6]);
      queue.add([transfer], [transferred], () => b[0] === Resp.OK || reject(new Error("A transfer failed")));
      queue.add([flush], [flushed], () => {
        if (d[0] !== Resp.OK) reject(new Error("A flush failed"));
        answered++;
        carryOn();
      });
    };
  });

  function carryOn(): void {
    const elapsed = performance.now() - start;
    const done = Math.min(answered, shown);
    if (elapsed > runMs) return void (done === sent && resolve({ value: done / elapsed * 1000, work: done }));
    while (sent < done + slots.length) senders[sent % slots.length]();
    queue.kick();
  }

  display.onUpdate = (x, y, columns, rows) => {
    const surface = display.surfaces[0]!.pixels;
    if (x !== left(shown) || y !== top(shown) || columns !== width || rows !== height) {
      return reject(new Error(`${card.name} showed ${columns}x${rows} at ${x},${y} as update ${shown}`));
    }
    for (let i = 0; i < width * height; i += everyPixel ? 1 : 1021) {
      const at = (y + Math.floor(i / width)) * WIDTH + x + i % width;
      if ((surface[at] ^ pixels[at]) & 0xffffff) return reject(new Error(`${card.name} got pixel ${at} wrong`));
    }
    shown++;
    carryOn();
  };
  carryOn();
  return promise;
}
