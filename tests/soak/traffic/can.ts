/** A steady guest echoes each frame with an even id under the next id. A second one and the victim check their own. */
import assert from "node:assert/strict";
import { ALL_FEATURES, CanGuest, OK } from "../../devices/can/support.ts";
import { noise, ringFeatures } from "./random.ts";

const LENGTHS = [0, 8, 24, 64];

export const flags = ["--socket-path=s", "--socket-count=3", "--virtual-bus"];

const attach = (path) => CanGuest.attach(path, { features: ALL_FEATURES | ringFeatures() });
const idText = (id) => id.toString(16).toUpperCase().padStart(8, "0");
const echoOf = (frame) => idText(parseInt(frame, 16) + 1) + frame.slice(8);

async function echo(guest) {
  while (true) guest.send(echoOf((await guest.receive())[0]));
}

async function client(path) {
  const guest = await attach(path);
  const id = 2 * Deno.pid;
  return async () => {
    const frames = LENGTHS.map((length) => `${idText(id)}##4${noise(length).toHex().toUpperCase()}`);
    assert.deepEqual(await guest.sendAll(frames), frames.map(() => OK));
    const echoes = [];
    while (echoes.length < frames.length) {
      const received = await guest.receive(frames.length - echoes.length);
      echoes.push(...received.filter((frame) => frame.startsWith(idText(id + 1))));
    }
    assert.deepEqual(echoes, frames.map(echoOf));
  };
}

export async function steady() {
  echo(await attach("s0"));
  return await client("s1");
}

export const victim = () => client("s2");
