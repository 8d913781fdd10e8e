import { percentile, type Sample } from "../compare.ts";
import type { Connect } from "./client.ts";
import * as P from "./pattern.ts";

const MESSAGE = P.PATTERN.subarray(0, 64);
/** A bulk run is as many transfers of this size as fit in its time. */
const TRANSFER_BYTES = 64 * P.BLOCK_BYTES;

async function bulk(runMs: number, transfer: () => Promise<void>): Promise<Sample> {
  const start = performance.now();
  let mebibytes = 0;
  do {
    await transfer();
    mebibytes += TRANSFER_BYTES / 2 ** 20;
  } while (performance.now() - start < runMs);
  return { value: mebibytes / (performance.now() - start) * 1000, work: mebibytes / 1024 };
}

export function bulkToHost(connect: Connect, runMs: number, everyByte: boolean): Promise<Sample> {
  return bulk(runMs, async () => {
    const client = await connect(P.SINK_PORT);
    const confirmed = client.receive(() => true);
    await client.write(P.order(TRANSFER_BYTES, everyByte));
    for (let sent = 0; sent < TRANSFER_BYTES; sent += P.BLOCK_BYTES) await client.write(P.PATTERN);
    await confirmed;
    await client.close();
  });
}

export function bulkToGuest(connect: Connect, runMs: number, everyByte: boolean): Promise<Sample> {
  return bulk(runMs, async () => {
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
}

/** The time in µs that `fraction` of the round trips stay within. */
export async function roundTrips(connect: Connect, runMs: number, fraction: number): Promise<Sample> {
  const client = await connect(P.ECHO_PORT);
  const times: number[] = [];
  let sentAt = performance.now();
  const end = sentAt + runMs;
  const done = client.receive((bytes) => {
    const now = performance.now();
    times.push((now - sentAt) * 1000);
    P.checkPattern(bytes, MESSAGE.length, 0, true);
    if (now >= end) return true;
    sentAt = now;
    client.write(MESSAGE);
    return false;
  });
  await client.write(MESSAGE);
  await done;
  await client.close();
  return { value: percentile(times, fraction), work: times.length };
}
