/** Finds the size from which a copy on another thread is faster. The driver shares the device's thread, which leaves a core for copying. */
import { reactor } from "../core/reactor.ts";
import { AsyncCopies, type BurstHandler, Driver, type RequestCopy, serve, ThreadCopyEngine } from "../mod.ts";
import { TempDir } from "../tests/vm/harness/mod.ts";
import { compare, type Contender, type Sample, type Settings } from "./compare.ts";

const DEPTH = 32;
const SIZES_KIB = [4, 16, 64, 256, 1024];

interface Device extends Contender {
  readonly driver: Driver;
}

export async function benchCopies(settings: Settings): Promise<void> {
  reactor().maySpin = false;
  for (const kibibytes of SIZES_KIB) {
    const name = `copies of ${kibibytes} KiB`;
    if (settings.only.test(name)) await benchSize(name, kibibytes * 1024, settings);
  }
}

async function benchSize(name: string, size: number, settings: Settings): Promise<void> {
  await using running = new AsyncDisposableStack();
  const dir = running.use(new TempDir());
  const engine = running.use(new ThreadCopyEngine());
  const source = new Uint8Array(size).map((_, i) => i % 251 + 1);
  let copies: AsyncCopies | undefined;
  const offloading: BurstHandler = {
    onAvailable(queue) {
      const burst: RequestCopy[] = [];
      for (let request; burst.length < DEPTH / 2 && (request = queue.take());) burst.push({ request, source });
      (copies ??= new AsyncCopies(queue, engine)).submit(burst);
    },
  };
  const contenders: Device[] = [];
  for (const offloads of [true, false]) {
    const socketPath = dir.file(`${offloads}`);
    running.use(
      serve({ socketPath, device: () => ({ queues: [offloads ? offloading : (request) => request.write(source)] }) }),
    );
    const driver = running.use(await Driver.attach(socketPath, { memorySize: 2 ** 32 }));
    contenders.push({ name: offloads ? "ThreadCopyEngine" : "request.write", driver });
  }
  const buffers = new Map(
    contenders.map(({ driver }) => [driver, Array.from({ length: DEPTH }, () => driver.allocate(size))]),
  );

  async function run({ driver }: Device, runMs: number): Promise<Sample> {
    const [queue] = driver.queues;
    const [end, cpuBefore] = [performance.now() + runMs, threadCpuUs()];
    let work = 0;
    let over = false;
    await Promise.all(buffers.get(driver)!.map((buffer) =>
      new Promise<void>((resolve, reject) => {
        const send = () => {
          buffer.bytes[size - 1] = 0;
          queue.add([], [buffer], onUsed);
          queue.kick();
        };
        const onUsed = (length: number) => {
          if (length !== size || buffer.bytes[size - 1] !== source[size - 1]) {
            return reject(new Error("A copy is wrong"));
          }
          if (++work % DEPTH === 0 && performance.now() > end) over = true;
          if (over) resolve();
          else send();
        };
        send();
      })
    ));
    return { value: (threadCpuUs() - cpuBefore) / work, work };
  }

  await compare(
    { name, unit: "µs of the main thread for each", lessIsBetter: true, workUnit: "copy", contenders, run },
    settings,
  );
}

function threadCpuUs(): number {
  return parseInt(Deno.readTextFileSync("/proc/thread-self/schedstat")) / 1000;
}
