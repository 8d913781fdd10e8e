/**
 * The disk against qemu-storage-daemon with io_uring, on an image that is in the page cache. They share the image, because
 * where its pages happen to lie in memory can change the speed of a copy by half.
 */
import { Buffer } from "node:buffer";
import { blockTools } from "../../tests/vm/block/tools.ts";
import { type Child, startServer, TempDir } from "../../tests/vm/harness/mod.ts";
import { contenderOf, startOurs } from "../back_end.ts";
import { compare, type Contender, type Sample, type Settings } from "../compare.ts";
import { Client, type Workload } from "./client.ts";

const [KIB, MIB] = [2 ** 10, 2 ** 20];
const DISK_BYTES = 256 * MIB;

const ROWS = [false, true].flatMap((writing) => {
  const verb = writing ? "writes" : "reads";
  return [
    { name: `block 4 KiB random ${verb}, depth 1`, target: 1.5, writing, random: true, bytes: 4 * KIB, depth: 1 },
    { name: `block 4 KiB random ${verb}, depth 32`, target: 1.2, writing, random: true, bytes: 4 * KIB, depth: 32 },
    { name: `block 1 MiB sequential ${verb}, depth 4`, target: 1, writing, random: false, bytes: MIB, depth: 4 },
  ];
});

interface Served extends Contender {
  readonly client: Client;
  readonly image: Deno.FsFile;
}

export async function benchBlock(settings: Settings): Promise<void> {
  const rows = ROWS.filter(({ name }) => settings.only.test(name));
  if (rows.length === 0) return;
  const tools = await blockTools();
  await using running = new AsyncDisposableStack();
  const dir = running.use(new TempDir());
  const [path, ours, peer] = ["image", "ours", "peer"].map((name) => dir.file(name));
  const image = running.use(createImage(path));
  const connect = (child: Child, socket: string): Served => ({
    ...contenderOf(running.use(child)),
    generators: [Deno.pid],
    client: running.use(new Client(tools.libblkio, socket)),
    image,
  });
  const daemon = [
    ...tools.command("qemu-storage-daemon"),
    ...["--blockdev", `file,node-name=f,filename=${path},aio=io_uring,locking=off`],
    ...["--export", `vhost-user-blk,id=e,node-name=f,addr.type=unix,addr.path=${peer},writable=on`],
  ];
  const contenders = [
    connect(await startOurs("block", ["--socket-path", ours, "--blk-file", path, "--aio", "io_uring"], [ours]), ours),
    connect(await startServer("qemu-storage-daemon", daemon, [peer]), peer),
  ];
  for (const row of rows) {
    await compare({
      name: row.name,
      unit: row.random ? "thousand requests a second" : "MiB/s",
      workUnit: "request",
      peer: { target: row.target },
      contenders,
      run: (served, runMs, warmUp) => Promise.resolve(warmUp ? check(served, row, runMs) : measure(served, row, runMs)),
    }, settings);
  }
}

/** Linux caches a file in pieces as large as the writes that made it, and small writes into large pieces are slow. */
function createImage(path: string): Deno.FsFile {
  const file = Deno.openSync(path, { createNew: true, read: true, write: true });
  const block = new Uint8Array(4 * KIB);
  for (let position = 0; position < DISK_BYTES; position += block.length) file.writeSync(stamp(position, block, 0));
  file.syncDataSync();
  return file;
}

/** Gives each word of a buffer a value that depends on its position on the disk. */
function stamp(position: number, buffer: Uint8Array, salt: number): Uint8Array {
  const words = new Int32Array(buffer.buffer, buffer.byteOffset, buffer.length / 4);
  for (let i = 0; i < words.length; i++) words[i] = position / 4 + i ^ salt;
  return buffer;
}

function measure({ client }: Served, workload: Workload, runMs: number): Sample {
  const start = performance.now();
  const work = client.run(workload, DISK_BYTES, runMs);
  const perMs = work / (performance.now() - start);
  return { value: workload.random ? perMs : perMs * 1000 * workload.bytes / MIB, work };
}

/** Compares every byte that is read or written with the image. */
function check({ name, client, image }: Served, workload: Workload, runMs: number): Sample {
  const [stored, written] = [new Uint8Array(workload.bytes), new Uint8Array(workload.bytes)];
  const expectStored = (position: number, bytes: Uint8Array) => {
    image.seekSync(position, Deno.SeekMode.Start);
    image.readSync(stored);
    if (Buffer.compare(stored, bytes) !== 0) throw new Error(`${name} has the wrong bytes at ${position}`);
  };
  const salt = Math.random() * 2 ** 31;
  const positions = new Set<number>();
  const fill = (position: number, buffer: Uint8Array) => positions.add(position) && stamp(position, buffer, salt);
  const work = client.run(workload, DISK_BYTES, runMs, workload.writing ? fill : expectStored);
  for (const position of positions) expectStored(position, stamp(position, written, salt));
  return { value: 0, work };
}
