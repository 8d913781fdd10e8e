/** DPDK's test application from Debian 12, with neither huge pages nor root. */
import { existsSync } from "node:fs";
import { Child, debianProgram } from "../harness/mod.ts";

/** Linked at load like the rest of DPDK, since its `-d` takes nothing from a cache that lies below /tmp. */
const DRIVERS = ["mempool_ring", "net_virtio", "net_vhost"].map((name) => `librte_${name}.so.23`);
/** DPDK loads whatever is in this folder, and aborts over a second copy of a driver that it has. */
const HOST_DRIVERS = "/usr/lib/x86_64-linux-gnu/dpdk";
const HIDE_HOST_DRIVERS = ["unshare", "-rm", "sh", "-c", `mount -t tmpfs none ${HOST_DRIVERS} && exec "$@"`, "sh"];
const PROMPT = "testpmd> ";

export interface TestpmdOptions {
  /** The core that forwards. */
  core: number;
  /** A folder for its runtime files. */
  folder: string;
  vdevs: readonly string[];
  args?: readonly string[];
}

export interface PortTotals {
  frames: number;
  bytes: number;
  errors: number;
}

/** Forwards between its two ports, and takes commands. */
export class Testpmd implements AsyncDisposable {
  readonly child: Child;

  private constructor(child: Child) {
    this.child = child;
  }

  static async start({ core, folder, vdevs, args = [] }: TestpmdOptions): Promise<Testpmd> {
    const { argv, path } = await debianProgram("stable", "dpdk-testpmd");
    const child = new Child([
      ...existsSync(HOST_DRIVERS) ? HIDE_HOST_DRIVERS : [],
      ...["stdbuf", "-oL", ...argv.slice(0, -1), "--preload", DRIVERS.join(":"), path],
      ...["--no-huge", "-m", "256", "--no-pci", "--no-shconf", "--no-telemetry", "--lcores", `0@${core},1@${core}`],
      ...vdevs.flatMap((vdev) => ["--vdev", vdev]),
      ...["--", "--interactive", "--total-num-mbufs=8192", "--no-mlockall", "--disable-link-check", ...args],
    ], { name: "dpdk-testpmd", env: { RUNTIME_DIRECTORY: folder }, input: true });
    const testpmd = new Testpmd(child);
    try {
      await child.until("its prompt", () => child.stdout.endsWith(PROMPT));
      return testpmd;
    } catch (error) {
      await child.stop("SIGKILL");
      throw error;
    }
  }

  /**
   * A guest with two virtio ports, which sends `bursts` of 32 frames on each and from then on whatever comes back. Each
   * frame is for the other port's address, so a switch learns both.
   */
  static async circulate(
    options: Omit<TestpmdOptions, "vdevs"> & {
      sockets: readonly string[];
      devargs: string;
      frameBytes: number;
      bursts: number;
    },
  ): Promise<Testpmd> {
    const mac = (port: number) => `02:00:00:00:00:0${port + 1}`;
    const testpmd = await Testpmd.start({
      ...options,
      vdevs: options.sockets.map((path, port) => `virtio_user${port},path=${path},mac=${mac(port)},${options.devargs}`),
      args: [
        `--eth-peer=0,${mac(1)}`,
        `--eth-peer=1,${mac(0)}`,
        `--txpkts=${options.frameBytes}`,
        ...options.args ?? [],
      ],
    });
    await testpmd.command(`start tx_first ${options.bursts}`);
    return testpmd;
  }

  /** Runs a command and returns what it printed. */
  async command(line: string): Promise<string> {
    const start = this.child.stdout.length;
    await this.child.write(`${line}\n`);
    await this.child.until(`it to run "${line}"`, () => this.child.stdout.slice(start).endsWith(PROMPT));
    return this.child.stdout.slice(start);
  }

  /** What each port has received. */
  async received(): Promise<PortTotals[]> {
    const text = await this.command("show port stats all");
    return [...text.matchAll(/RX-packets: (\d+).*RX-bytes: +(\d+)\s+RX-errors: (\d+)/g)]
      .map(([, frames, bytes, errors]) => ({ frames: Number(frames), bytes: Number(bytes), errors: Number(errors) }));
  }

  /** How long it has spent on frames since the last call. It needs `--record-core-cycles`. */
  async busyMs(): Promise<number> {
    const [, cycles, megahertz] = /total cycles=(\d+).* at (\d+) MHz/.exec(await this.command("show fwd stats all"))!;
    await this.command("clear fwd stats all");
    return Number(cycles) / Number(megahertz) / 1000;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.child[Symbol.asyncDispose]();
  }
}
