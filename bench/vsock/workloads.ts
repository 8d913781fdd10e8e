import { percentile, type Sample, sleep } from "../compare.ts";
import { cpuMs } from "../process.ts";
import type { Client } from "./client.ts";
import * as P from "./pattern.ts";
import type { Route, Workload } from "./stage.ts";

const MESSAGE_BYTES = 64;
const MESSAGES = Array.from(
  { length: P.BLOCK_BYTES / MESSAGE_BYTES },
  (_, i) => P.PATTERN.subarray(i * MESSAGE_BYTES, (i + 1) * MESSAGE_BYTES),
);
/** A bulk run is as many transfers of this size as fit in its time. */
const TRANSFER_BYTES = 64 * P.BLOCK_BYTES;

/** How many connections have a message under way in {@link roundRobin}. */
export const ACTIVE_CONNECTIONS = 8;

/** Repeats `step`, which does `work`, and gives the work per second. */
async function repeat(runMs: number, work: number, step: () => Promise<void>): Promise<Sample> {
  const start = performance.now();
  let total = 0;
  do {
    await step();
    total += work;
  } while (performance.now() - start < runMs);
  return { value: total / (performance.now() - start) * 1000, work: total };
}

async function bulk(runMs: number, transfer: () => Promise<void>): Promise<Sample> {
  const { value, work } = await repeat(runMs, TRANSFER_BYTES / 2 ** 20, transfer);
  return { value, work: work / 1024 };
}

async function toSink(
  { connects: [connect] }: Route,
  bytes: number,
  everyByte: boolean,
  send: (client: Client) => Promise<void>,
) {
  const client = await connect(P.SINK_PORT);
  await client.write(P.order(bytes, everyByte));
  await Promise.all([client.receive(() => true), send(client)]);
  await client.close();
}

export const bulkToHost: Workload = (route, runMs, everyByte) =>
  bulk(runMs, () =>
    toSink(route, TRANSFER_BYTES, everyByte, async (client) => {
      for (let sent = 0; sent < TRANSFER_BYTES; sent += P.BLOCK_BYTES) await client.write(P.PATTERN);
    }));

/** Each message is a packet, or a system call, of its own. */
export const messageStream: Workload = (route, runMs, everyByte) =>
  repeat(runMs, 4 * MESSAGES.length, () =>
    toSink(route, 4 * P.BLOCK_BYTES, everyByte, async (client) => {
      for (let block = 0; block < 4; block++) await client.writeEach(MESSAGES);
    }));

export const bulkToGuest: Workload = ({ connects: [connect] }, runMs, everyByte) =>
  bulk(runMs, async () => {
    const client = await connect(P.SOURCE_PORT);
    let offset = 0;
    const received = client.receive((bytes) => {
      P.checkPattern(bytes, bytes.length, offset, everyByte);
      return (offset += bytes.length) === TRANSFER_BYTES;
    });
    await client.write(P.order(TRANSFER_BYTES, everyByte));
    await received;
    await client.write(Uint8Array.of(1));
    await client.close();
  });

/** Sends a message, and another for each echo until `more` returns false. */
async function pingPong(client: Client, more: () => boolean): Promise<void> {
  const done = client.receive((bytes) => {
    P.checkPattern(bytes, MESSAGE_BYTES, 0, true);
    if (!more()) return true;
    client.write(MESSAGES[0]);
    return false;
  });
  await client.write(MESSAGES[0]);
  await done;
}

/** The time in µs that `fraction` of the round trips stay within. */
export const roundTrips = (fraction: number): Workload => async ({ connects: [connect] }, runMs) => {
  const client = await connect(P.LONE_ECHO_PORT);
  const times: number[] = [];
  let sentAt = performance.now();
  const end = sentAt + runMs;
  await pingPong(client, () => {
    const now = performance.now();
    times.push((now - sentAt) * 1000);
    return (sentAt = now) < end;
  });
  await client.close();
  return { value: percentile(times, fraction), work: times.length };
};

/** One connection after another is opened and closed. */
export const setUps: Workload = ({ connects: [connect] }, runMs) =>
  repeat(runMs, 1, async () => await (await connect(P.ECHO_PORT)).close());

/** They stay open from the warm-up on. */
const opened = new WeakMap<Route, Client[]>();

async function connections(route: Route, perGuest: number): Promise<Client[]> {
  if (opened.has(route)) return opened.get(route)!;
  const clients = [];
  for (const connect of route.connects) for (let i = 0; i < perGuest; i++) clients.push(await connect(P.ECHO_PORT));
  return opened.getOrInsert(route, clients);
}

/** Each connection has a message under way at all times. */
export const busy = (count: number): Workload => async (route, runMs) => {
  const clients = await connections(route, count);
  const start = performance.now();
  let work = 0;
  await Promise.all(clients.map((client) => pingPong(client, () => (work++, performance.now() - start < runMs))));
  return { value: work / (performance.now() - start) * 1000, work };
};

/** The same few messages are under way however many connections there are, and they go round all of them. */
export const roundRobin = (perGuest: (route: Route) => number): Workload => async (route, runMs) => {
  const clients = await connections(route, perGuest(route));
  let next = 0;
  const trip = () => pingPong(clients[next++ % clients.length], () => false);
  const { value, work } = await repeat(
    runMs,
    ACTIVE_CONNECTIONS,
    async () => void await Promise.all(Array.from({ length: ACTIVE_CONNECTIONS }, trip)),
  );
  return { value: 1e6 / value, work };
};

/** A round trip now and then. */
export const trickle = (gapMs: number): Workload => async (route, runMs, warmUp) => {
  const [client] = await connections(route, 1);
  // At this rate it would take minutes for the code to be compiled.
  if (warmUp) await repeat(runMs, 1, () => pingPong(client, () => false));
  const before = cpuMs(route.pid!);
  const { value, work } = await repeat(runMs, 1, () => pingPong(client, () => false).then(() => sleep(gapMs)));
  return { value: (cpuMs(route.pid!) - before) / work * value / 10, work };
};
