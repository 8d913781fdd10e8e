/** A steady guest echoes the frames of a second one, and those of the victim. Each must get all its own, in order. */
import { Driver } from "../../../mod.ts";
import { BROADCAST, ethernet, join, mac } from "../../devices/net/support/frames.ts";
import { assertBytes } from "../../support/bytes.ts";
import { noise, randomInt, ringFeatures } from "./random.ts";

const HEADER = new Uint8Array(12);
const ECHO = mac(0);
const FRAMES_PER_ROUND = 8;

// A guest's process may have to wait for a core, and its frames for that process.
export const flags = [
  ...["echo", "steady", "victim"].map((path) => `--socket-path=${path}`),
  "--rx-retry-num=1000",
  "--rx-retry-delay=30000",
];

const addressAt = (frame, offset) => parseInt(frame.subarray(offset, offset + 6).toHex(), 16);

async function attach(path, onFrame) {
  const { queues: [rx, tx] } = await Driver.attach(path, { queueCount: 2, features: ringFeatures() });
  const post = () => void rx.request([], 1600).then((bytes) => (onFrame(bytes.subarray(HEADER.length)), post()));
  for (let i = 0; i < rx.size; i++) post();
  return (fields) => tx.request([join(HEADER, ethernet(fields))]);
}

async function client(path) {
  const from = mac(Deno.pid);
  const waiting = [];
  const send = await attach(path, (frame) => addressAt(frame, 0) === from && waiting.shift()(frame));
  return () =>
    Promise.all(Array.from({ length: FRAMES_PER_ROUND }, async (_, i) => {
      const body = noise(randomInt(46, 1501));
      const echoed = new Promise((resolve) => waiting.push(resolve));
      await send({ to: i === 0 ? BROADCAST : ECHO, from, body });
      assertBytes(await echoed, ethernet({ to: from, from: ECHO, body }));
    }));
}

export async function steady() {
  const send = await attach("echo", (frame) => send({ to: addressAt(frame, 6), from: ECHO, body: frame.subarray(14) }));
  return await client("steady");
}

export const victim = () => client("victim");
