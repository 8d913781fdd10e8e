/** Bulk transfers whose content is checked at both ends. */
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { awaitedLater, type Guest, within, writeAll } from "../harness/mod.ts";
import { acceptFromGuest, connectToGuest, type Hybrid } from "./hybrid.ts";

const TRANSFER_BYTES = 64 << 20;
const CHUNK_BYTES = 256 << 10;

export function sha256(data: Uint8Array): string {
  return createHash("sha256").update(data).digest("hex");
}

export async function sha256InGuest(guest: Guest, path: string): Promise<string> {
  return (await guest.run(`sha256sum ${path}`)).split(" ")[0];
}

/** Sends 64 MiB of random data to the guest and has them sent back. `disturb` runs in the middle of each direction. */
export async function checkRoundTrip(hybrid: Hybrid, disturb: () => Promise<void> = async () => {}): Promise<void> {
  const data = randomBytes(TRANSFER_BYTES);
  const expected = sha256(data);
  {
    using connection = await connectToGuest(hybrid, (address) => `-u -b ${CHUNK_BYTES} ${address} CREATE:bulk`);
    await hybrid.guest.explain("send to the guest", send(connection.socket, data, midway(disturb)));
    await connection.job.output();
    assert.equal(await sha256InGuest(hybrid.guest, "bulk"), expected, "The guest got other data than was sent");
  }
  {
    using connection = await acceptFromGuest(hybrid, (address) => `socat -u -b ${CHUNK_BYTES} OPEN:bulk ${address}`);
    const received = await hybrid.guest.explain("read from the guest", receive(connection.socket, midway(disturb)));
    await connection.job.output();
    assert.deepEqual(received, { length: TRANSFER_BYTES, hash: expected });
  }
}

type Progress = (bytesDone: number) => Promise<void>;

/**
 * Starts `disturb` after a quarter of the data and lets the data flow on, but not past three quarters until it is
 * done. So it meets a transfer at full speed, and always has data on both sides of it.
 */
function midway(disturb: () => Promise<void>): Progress {
  let disturbance: Promise<void> | undefined;
  return async (bytesDone) => {
    if (bytesDone >= TRANSFER_BYTES / 4) disturbance ??= awaitedLater(disturb());
    if (bytesDone >= TRANSFER_BYTES * 3 / 4) await disturbance;
  };
}

async function send(socket: Deno.Conn, data: Uint8Array, progress: Progress): Promise<void> {
  for (let offset = 0; offset < data.length; offset += CHUNK_BYTES) {
    await progress(offset);
    await within(`room after ${offset} bytes`, writeAll(socket, data.subarray(offset, offset + CHUNK_BYTES)));
  }
  await socket.closeWrite();
}

async function receive(socket: Deno.Conn, progress: Progress): Promise<{ length: number; hash: string }> {
  const hash = createHash("sha256");
  const buffer = new Uint8Array(CHUNK_BYTES);
  let length = 0;
  for (let count; (count = await within(`data after ${length} bytes`, socket.read(buffer))) !== null;) {
    hash.update(buffer.subarray(0, count));
    await progress(length += count);
  }
  return { length, hash: hash.digest("hex") };
}
