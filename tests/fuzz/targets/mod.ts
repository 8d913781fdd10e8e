import { DEVICES, echo } from "../devices/mod.ts";
import type { MeddlingThread } from "../support/meddler.ts";
import { fuzzDevice } from "./device.ts";
import { fuzzMessages } from "./messages.ts";
import { fuzzRfb } from "./rfb.ts";
import { fuzzRings } from "./rings.ts";

const SUBJECTS = [echo, ...Object.values(DEVICES)];

/** Each runs one seed, throws if an invariant breaks, and returns how many cases that was. */
export const TARGETS: Record<string, (seed: number, meddler?: MeddlingThread) => number | Promise<number>> = {
  messages: (seed) => fuzzMessages(seed % 2 ? echo : SUBJECTS[seed / 2 % SUBJECTS.length], seed),
  rings: fuzzRings,
  rfb: fuzzRfb,
  ...Object.fromEntries(Object.entries(DEVICES).map(([name, serve]) => [name, (seed) => fuzzDevice(serve, seed)])),
  race: (seed, meddler) => fuzzDevice(SUBJECTS[seed % SUBJECTS.length], seed, meddler),
};
