import { reactor } from "../../core/reactor.ts";
import type { Driver } from "../../mod.ts";
import type { Settings } from "../compare.ts";
import { PEER, type Route, type RouteOptions, type Stage, vsockRow } from "./stage.ts";
import * as W from "./workloads.ts";

const BULK = { unit: "MiB/s", workUnit: "GiB" };
const TRIPS = { unit: "µs", workUnit: "round trip", lessIsBetter: true };
const LOAD = { ...TRIPS, unit: "% of a core" };
const rate = (what: string) => ({ unit: `${what}s a second`, workUnit: what });

const pair = async (stage: Stage) => [await stage.start("vhostkit"), await stage.start(PEER)];
const trio = async (stage: Stage) => [...await pair(stage), await stage.plainSocket()];
const equalBuffers = async (stage: Stage) => [
  await stage.start("vhostkit", { bufferKiB: 256 }),
  await stage.start(PEER, { bufferKiB: 256 }),
];

/** Our back end against itself. */
function variants(...list: RouteOptions[]): (stage: Stage) => Promise<Route[]> {
  return async (stage) => {
    const routes = [];
    for (const options of list) routes.push(await stage.start("vhostkit", options));
    return routes;
  };
}

export async function benchVsock(settings: Settings): Promise<void> {
  reactor().maySpin = false;
  const rows: [Parameters<typeof vsockRow>[0], Parameters<typeof vsockRow>[1], Parameters<typeof vsockRow>[2]][] = [
    [{ name: "vsock bulk, guest to host", ...BULK, peer: { target: 2 } }, trio, W.bulkToHost],
    [{ name: "vsock bulk, guest to host, equal buffers", ...BULK, peer: {} }, equalBuffers, W.bulkToHost],
    [{ name: "vsock bulk, host to guest", ...BULK, peer: { target: 15 } }, trio, W.bulkToGuest],
    [{ name: "vsock 64-byte round trip, median", ...TRIPS, peer: { target: 0.6 } }, trio, W.roundTrips(0.5)],
    [{ name: "vsock 64-byte round trip, p99", ...TRIPS, peer: { target: 1 } }, trio, W.roundTrips(0.99)],
    [{ name: "vsock stream of 64-byte messages", ...rate("message"), peer: { target: 3 } }, trio, W.messageStream],
    [{ name: "vsock connection set-up", ...rate("connection"), peer: { target: 1.5 } }, pair, W.setUps],
    [{ name: "vsock 1,000 busy connections", ...rate("round trip"), peer: { target: 1.5 } }, pair, W.busy(1000)],
    [{ name: "vsock CPU under a light load, every 5 ms", ...LOAD, peer: {} }, pair, W.trickle(5)],
    [{ name: "vsock CPU under a light load, every 50 ms", ...LOAD, peer: {} }, pair, W.trickle(50)],
    [
      { name: "vsock scaling with guests", ...TRIPS },
      variants({ name: "100 guests", guests: 100, memorySize: 2 ** 25 }, { name: "1 guest" }),
      W.roundRobin(() => W.ACTIVE_CONNECTIONS),
    ],
    [
      { name: "vsock scaling with connections", ...TRIPS },
      variants({ name: "10000 connections" }, { name: "10 connections" }),
      W.roundRobin(({ name }) => parseInt(name)),
    ],
    [
      { name: "vsock scaling with memory, host to guest", ...BULK },
      variants(
        { name: "1 region" },
        { name: "256 regions", prepare: cutIntoRegions },
        { name: "a guest of 64 GiB", memorySize: 2 ** 36 },
        { name: "buffers above 4 GiB", memorySize: 2 ** 33, prepare: (driver) => void driver.allocate(2 ** 32) },
      ),
      W.bulkToGuest,
    ],
    [
      { name: "vsock buffer sizes, guest to host", ...BULK },
      variants(...[256, 64, 128, 512, 1024].map((bufferKiB) => ({ bufferKiB }))),
      W.bulkToHost,
    ],
  ];
  for (const row of rows) await vsockRow(...row, settings);
}

/** Nearly every receive buffer then lies in another region than the one before it. */
function cutIntoRegions({ frontend, memory: { fd, size, guestAddress, userAddress } }: Driver): Promise<void> {
  const [count, step] = [256, 8192];
  return frontend.setMemory(Array.from({ length: count }, (_, i) => ({
    fd,
    offset: i * step,
    size: i < count - 1 ? step : size - i * step,
    guestAddress: guestAddress + i * step,
    userAddress: userAddress + i * step,
  })));
}
