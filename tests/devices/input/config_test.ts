import assert from "node:assert/strict";
import { serveInput } from "../../../devices/input/mod.ts";
import { Frontend } from "../../../mod.ts";
import { ascii, cat, fromHex } from "../../support/mod.ts";
import { inputTest, type Scene } from "./support.ts";

const DESCRIPTION = {
  name: "Pen",
  serial: "S-1",
  ids: { bus: 3, vendor: 0x1234, product: 0xabcd, version: 0x111 },
  properties: [1],
  events: { 1: [1, 30], 2: [8], 4: [4], 5: [0], 0x11: [0, 2], 0x12: [1], 0x14: [0, 1], 0x15: [] },
  axes: { 0: { min: -2, max: 32767, fuzz: 3, flat: 4, resolution: 5 }, 24: { min: 0, max: 255 } },
};

/** By `select` and `subsel`. */
const ANSWERS = {
  "01 00": "50 65 6e",
  "02 00": "53 2d 31",
  "03 00": "0300 3412 cdab 1101",
  "10 00": "02",
  "11 01": "02 00 00 40",
  "11 02": "00 01",
  "11 03": "01 00 00 01",
  "11 04": "10",
  "11 05": "01",
  "11 11": "05",
  "11 12": "02",
  "11 14": "03",
  "12 00": "feffffff ff7f0000 03000000 04000000 05000000",
  "12 18": "00000000 ff000000 00000000 00000000 00000000",
  ...Object.fromEntries(
    ["00 00", "01 01", "04 00", "10 01", "11 00", "11 15", "12 01", "ff ff"].map((pair) => [pair, ""]),
  ),
};

function space(pair: string, answer: string): Uint8Array {
  const data = fromHex(answer);
  return cat(fromHex(pair), Uint8Array.of(data.length, 0, 0, 0, 0, 0), data, new Uint8Array(128 - data.length));
}

/** No feature is set and no ring has started, as when Linux probes. */
async function connect(scene: Scene): Promise<Frontend> {
  scene.use(serveInput({ ...scene.options, description: DESCRIPTION }));
  return scene.use(await Frontend.connect(scene.socketPath));
}

inputTest("each question is answered when all 136 bytes are written back, as QEMU does", async (scene) => {
  const frontend = await connect(scene);
  for (const [pair, answer] of Object.entries(ANSWERS)) {
    for (const [offset, byte] of fromHex(pair).entries()) {
      await frontend.writeConfig(0, (await frontend.readConfig(0, 136)).with(offset, byte));
    }
    assert.deepEqual(await frontend.readConfig(0, 136), space(pair, answer), pair);
  }
});

for (const order of [[0, 1], [1, 0]]) {
  inputTest(`each question is answered when single bytes are written at ${order.join(" and ")}`, async (scene) => {
    const frontend = await connect(scene);
    for (const [pair, answer] of Object.entries(ANSWERS)) {
      for (const offset of order) await frontend.writeConfig(offset, fromHex(pair).slice(offset, offset + 1));
      const [size] = await frontend.readConfig(2, 1);
      assert.equal(size, fromHex(answer).length, pair);
      if (size > 0) assert.deepEqual(await frontend.readConfig(8, size), fromHex(answer), pair);
    }
  });
}

inputTest("only select and subsel can be written", async (scene) => {
  const frontend = await connect(scene);
  await frontend.writeConfig(0, new Uint8Array(136).fill(0xff).fill(1, 0, 1).fill(0, 1, 2));
  for (const offset of [2, 3, 8, 132]) await frontend.writeConfig(offset, fromHex("ffffffff"));
  assert.deepEqual(await frontend.readConfig(0, 136), space("01 00", "50 65 6e"));
});

inputTest("a new front end finds nothing selected", async (scene) => {
  const first = await connect(scene);
  await first.writeConfig(0, fromHex("01 00"));
  first[Symbol.dispose]();
  assert.deepEqual(await scene.use(await Frontend.connect(scene.socketPath)).readConfig(0, 136), space("00 00", ""));
});

inputTest("answers fill 128 bytes at most, and a text ends at a whole character", async (scene) => {
  const description = { name: "n".repeat(200), serial: `${"s".repeat(127)}é`, events: { 1: [1023] } };
  scene.use(serveInput({ ...scene.options, description }));
  const guest = await scene.attach();
  assert.deepEqual(await guest.ask(1), ascii("n".repeat(128)));
  assert.deepEqual(await guest.ask(2), ascii("s".repeat(127)));
  assert.deepEqual(await guest.ask(3), ascii(""));
  assert.deepEqual(await guest.bits(0x11, 1), [1023]);
});

inputTest("a description that does not fit is refused, and leaves no socket", (scene) => {
  for (
    const [fault, expected] of [
      [{ events: { 1: [1024] } }, /code 1024/],
      [{ events: { 256: [1] } }, /type or axis 256/],
      [{ events: { 3: [0] } }, /no range: put it in `axes`/],
      [{ properties: [-1] }, /code -1/],
      [{ ids: { bus: 0, vendor: 0x10000, product: 0, version: 0 } }, /id 65536/],
      [{ axes: { 0: { min: 0, max: 2 ** 31 } } }, /axis value 2147483648/],
      [{ axes: { 0: { min: 0, max: 0.5 } } }, /axis value 0.5/],
    ] as const
  ) {
    assert.throws(() => serveInput({ ...scene.options, description: { name: "", events: {}, ...fault } }), expected);
  }
  assert.deepEqual([...Deno.readDirSync(scene.dir.path)], []);
});
