/** A script types one row of keys over and over. From wherever it joins, the victim must see no gap. */
import assert from "node:assert/strict";
import { InputGuest } from "../../devices/input/support.ts";
import { ascii } from "../../support/bytes.ts";
import { ringFeatures } from "./random.ts";

const KEY_Q = 16;
const ROW = "qwertyuiop";
const REPORTS = [...ROW].flatMap((_, i) => [`1:${KEY_Q + i}:1`, `1:${KEY_Q + i}:0`]);

export const flags = ["--socket-path=s", "--virtual=keyboard", "--delay=1"];

export async function feed(input) {
  while (true) await input.write(ascii(`type ${ROW}\n`));
}

export async function victim() {
  const guest = await InputGuest.attach("s", ringFeatures());
  let at = REPORTS.indexOf(await guest.report());
  return async (number) => {
    for (const report of await guest.reports(8)) assert.equal(report, REPORTS[++at % REPORTS.length]);
    await guest.status(`17:1:${number % 2}`);
    assert.deepEqual(await guest.ask(1), ascii("vhostkit keyboard"));
  };
}
