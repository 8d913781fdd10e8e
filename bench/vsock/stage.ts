import { VsockGuest, type VsockGuestOptions } from "../../devices/vsock/driver/mod.ts";
import { type Child, sidProgram, startServer, TempDir, within } from "../../tests/vm/harness/mod.ts";
import { contenderOf, startOurs } from "../back_end.ts";
import { compare, type Contender, type Row, type Sample, type Settings } from "../compare.ts";
import { type Connect, direct, throughGuest } from "./client.ts";
import { ECHO_PORT } from "./pattern.ts";

export const PEER = "vhost-device-vsock";

export interface Route extends Contender {
  /** One for each guest. */
  readonly connects: readonly Connect[];
}

export interface RouteOptions extends VsockGuestOptions {
  readonly name?: string;
  readonly bufferKiB?: number;
  readonly guests?: number;
}

export type Workload = (route: Route, runMs: number, warmUp: boolean) => Promise<Sample>;

/** Back ends, each with its guests and a host program of its own. */
export class Stage extends AsyncDisposableStack {
  readonly #dir = this.use(new TempDir());
  #count = 0;

  async #startHost(guests: number): Promise<[Child, udsPaths: string[]]> {
    const paths = Array.from({ length: guests }, () => this.#dir.file(`host${this.#count++}`));
    const argv = [Deno.execPath(), "run", "--allow-ffi", import.meta.resolve("./host.ts"), ...paths];
    return [this.use(await startServer("the host program", argv, [`${paths.at(-1)}_${ECHO_PORT}`])), paths];
  }

  async start(program: "vhostkit" | typeof PEER, options: RouteOptions = {}): Promise<Route> {
    const { bufferKiB, guests = 1, name = bufferKiB ? `${program}, ${bufferKiB} KiB` : program } = options;
    const [host, paths] = await this.#startHost(guests);
    const sockets = paths.map((path) => `${path}.sock`);
    const buffer = bufferKiB ? `,tx-buffer-size=${bufferKiB * 1024}` : "";
    const args = paths.flatMap((
      path,
      i,
    ) => ["--vm", `guest-cid=${3 + i},socket=${sockets[i]},uds-path=${path}${buffer}`]);
    const child = this.use(
      program === PEER
        ? await startServer(PEER, [...await sidProgram(PEER), ...args], sockets)
        : await startOurs("vsock", args, sockets),
    );
    const connects = [];
    for (const socket of sockets) {
      connects.push(throughGuest(this.use(await VsockGuest.attach(socket, { ...options, splitsPackets: true }))));
    }
    return { ...contenderOf(child, name), generators: [Deno.pid, host.pid], connects };
  }

  async plainSocket(): Promise<Route> {
    const [, [path]] = await this.#startHost(1);
    return { name: "a plain Unix socket", connects: [direct(path)] };
  }
}

/** Runs one row on processes of its own, so that no earlier row has warmed up their JIT or left state in them. */
export async function vsockRow(
  row: Omit<Row<Route>, "contenders" | "run">,
  cast: (stage: Stage) => Promise<Route[]>,
  workload: Workload,
  settings: Settings,
): Promise<void> {
  if (!settings.only.test(row.name)) return;
  await using stage = new Stage();
  await compare({
    ...row,
    contenders: await cast(stage),
    run: (route, runMs, warmUp) => within(row.name, workload(route, runMs, warmUp), runMs + 60_000),
  }, settings);
}
