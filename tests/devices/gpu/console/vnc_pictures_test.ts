/** What a VNC client sees. */
import assert from "node:assert/strict";
import { turns, until } from "../../../support/mod.ts";
import { seeded } from "../../../support/seeded.ts";
import { Cmd, noise } from "../support/guest.ts";
import { crop, whyNoVirgl } from "../support/rig.ts";
import { Encoding, Message, XRGB } from "./support/rfb_client.ts";
import { shows, untilShown, vncTest } from "./support/vnc_rig.ts";

const [WIDTH, HEIGHT] = [300, 131];
const { RAW, ZRLE, DESKTOP_SIZE } = Encoding;
const areas = (rectangles) => rectangles.map(({ x, y, width, height }) => `${x},${y} ${width}x${height}`);

/** Tiles of every kind: noise, one colour, and runs of 2, 255, 256 and more pixels. The unused byte varies throughout. */
const PICTURE = noise(WIDTH * HEIGHT).map((pixel, i) => {
  const [x, y] = [i % WIDTH, Math.floor(i / WIDTH)];
  const run = [0, Infinity, 2, y < 64 ? 255 : 256, 700][x >> 6];
  return run === 0 ? pixel : pixel & 0xff000000 | Math.imul(1 + (y % 64 * 64 + x % 64) / run, 0x9e3779) & 0xffffff;
});

const FORMATS = {
  "32 bits": XRGB,
  "32 bits, big-endian": { ...XRGB, bigEndian: true },
  "32 bits, red first": { ...XRGB, shift: [0, 8, 16] },
  "32 bits, in the upper three bytes": { ...XRGB, shift: [24, 16, 8] },
  "32 bits, in the upper three bytes, big-endian": { ...XRGB, shift: [24, 16, 8], bigEndian: true },
  "32 bits, with a gap": { ...XRGB, shift: [24, 8, 0] },
  "32 bits, with a depth of 32": { ...XRGB, depth: 32 },
  "30 bits": { bits: 32, depth: 30, max: [1023, 1023, 1023], shift: [20, 10, 0] },
  "16 bits": { bits: 16, max: [31, 63, 31], shift: [11, 5, 0] },
  "15 bits, big-endian": { bits: 16, depth: 15, bigEndian: true, max: [31, 31, 31], shift: [10, 5, 0] },
  "8 bits": { bits: 8, max: [7, 7, 3], shift: [0, 3, 6] },
  "3 bits": { bits: 8, depth: 3, max: [1, 1, 1], shift: [2, 1, 0] },
};

vncTest("each pixel format gets the nearest colours, raw and compressed, on one connection", async (rig) => {
  await rig.guest.show(1, WIDTH, HEIGHT, PICTURE);
  const client = await rig.connect();
  for (const encoding of [ZRLE, RAW, ZRLE]) {
    for (const [name, format] of Object.entries(FORMATS)) {
      await client.send(Message.encodings([7, 5, encoding, encoding === RAW ? ZRLE : RAW]));
      await client.setFormat(format);
      assert.deepEqual(new Set((await client.update(false)).map((rect) => rect.encoding)), new Set([encoding]));
      const wrong = PICTURE.findIndex((pixel, i) =>
        [16, 8, 0].some((from, c) =>
          (client.pixels[i] >>> format.shift[c] & format.max[c])
          !== Math.round((pixel >> from & 255) * format.max[c] / 255)
        )
      );
      assert.equal(wrong, -1, `${name} in encoding ${encoding}`);
    }
  }
});

vncTest("tiles with few colours arrive exactly, in less room than their runs would take", async (rig) => {
  const client = await rig.connect();
  // Each is a count of colours, the length of a run, and the most bits that a pixel may take.
  const cases = [
    [2, 1, 1.5],
    [3, 1, 3],
    [4, 1, 3],
    [5, 1, 5],
    [16, 1, 5],
    [17, 1, 9],
    [127, 1, 10],
    [128, 1, 27],
    [9, 7, 3],
  ];
  for (const [i, [colors, run, bits]] of cases.entries()) {
    const random = seeded(colors);
    const indices = Array.from({ length: 125 * 64 }, () => random(colors));
    const pixels = Uint32Array.from(indices, (_, at) => noise(1, indices[Math.floor(at / run)])[0]);
    await rig.guest.show(i + 1, 125, 64, pixels);
    const before = client.received;
    await untilShown(client, pixels);
    assert.ok(
      client.received - before < pixels.length * bits / 8,
      `${client.received - before} bytes for ${colors} colours`,
    );
  }
});

vncTest("a client with a colour map is given one, and the nearest colours in it", async (rig) => {
  await rig.guest.show(1, 4, 1, Uint32Array.of(0xff0000, 0x00ff00, 0x0000ff, 0x6d49aa));
  const client = await rig.connect();
  await client.setFormat({ bits: 8 });
  await client.update();
  const colors = Array.from(client.pixels, (index) => client.colorMap[index].map((value) => value >> 8));
  assert.deepEqual(colors, [[255, 0, 0], [0, 255, 0], [0, 0, 255], [0x6d, 0x49, 0xaa]]);
});

for (const virgl of [false, true]) {
  vncTest(
    `only the tiles that differ are sent, though the guest flushes all [${virgl ? "virgl" : "2D"}]`,
    async (rig) => {
      const pixels = PICTURE.slice();
      const backing = await rig.guest.show(1, WIDTH, HEIGHT, pixels);
      const clients = [await rig.connect(), await rig.connect({ encodings: [] })];
      for (const client of clients) await untilShown(client, pixels);
      for (const [x, y] of [[64, 0], [191, 63], [299, 130]]) pixels[y * WIDTH + x] ^= 1;
      backing.fill(pixels);
      await rig.guest.draw(1, WIDTH, [0, 0, WIDTH, HEIGHT]);
      for (const client of clients) {
        assert.deepEqual(areas(await client.update()), ["64,0 128x64", "256,128 44x3"]);
        assert.ok(shows(client, pixels));
      }
    },
    { gpu: { virgl } },
    virgl ? whyNoVirgl() : undefined,
  );
}

vncTest("a request waits for a change in its area, and the rest is kept for later", async (rig) => {
  const pixels = PICTURE.slice();
  const backing = await rig.guest.show(1, WIDTH, HEIGHT, pixels);
  const client = await rig.connect();
  await client.update();
  await client.send(Message.request(true, [0, 0, 10, 10]));
  for (const x of [200, 5]) {
    pixels[x] ^= 1;
    backing.fill(pixels);
    await rig.guest.draw(1, WIDTH, [x, 0, 1, 1]);
    await turns();
  }
  assert.deepEqual(areas(await client.nextUpdate()), ["0,0 64x64"]);
  assert.deepEqual(areas(await client.update()), ["192,0 64x64"]);
  await client.send(Message.request(false, [65535, 65535, 65535, 65535]));
  assert.deepEqual(await client.nextUpdate(), []);
});

vncTest("a screen wider than one rectangle arrives whole, even if compression makes it larger", async (rig) => {
  const pixels = new Uint32Array(2200 * 64);
  for (let at = 0; at < pixels.length; at += 16384) crypto.getRandomValues(pixels.subarray(at, at + 16384));
  await rig.guest.show(1, 2200, 64, pixels);
  const client = await rig.connect();
  assert.deepEqual(areas(await client.update()), ["0,0 1024x64", "1024,0 1024x64", "2048,0 152x64"]);
  assert.ok(shows(client, pixels));
  await client.setFormat(FORMATS["30 bits"]);
  await client.update(false);
  assert.ok(pixels.every((pixel, i) => (client.pixels[i] & 1023) === Math.round((pixel & 255) * 1023 / 255)));
});

vncTest("a viewer stays while the screen is turned on, resized and turned off, and the VM is replaced", async (rig) => {
  const client = await rig.connect();
  await client.update();
  assert.deepEqual([client.width, client.height, client.pixels.some(Boolean)], [1280, 800, false]);
  await rig.guest.show(1, WIDTH, HEIGHT, PICTURE);
  assert.deepEqual(await client.update(), [{ x: 0, y: 0, width: WIDTH, height: HEIGHT, encoding: DESKTOP_SIZE }]);
  await untilShown(client, PICTURE);
  await rig.guest.run(Cmd.SET_SCANOUT, [7, 9, 100, 70, 0, 1]);
  await untilShown(client, crop(PICTURE, WIDTH, [7, 9, 100, 70]));
  await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 0, 0, 0, 0]);
  await untilShown(client, new Uint32Array(100 * 70));
  await rig.driver[Symbol.asyncDispose]();
  await rig.attach();
  await rig.guest.show(1, 70, 100, noise(7000, 2));
  await untilShown(client, noise(7000, 2));
  assert.equal(client.width, 70);
});

vncTest("a viewer that cannot change its size gets the part that fits", async (rig) => {
  await rig.guest.show(1, 100, 70, noise(7000));
  const client = await rig.connect({ encodings: [ZRLE] });
  await rig.guest.show(2, WIDTH, HEIGHT, PICTURE);
  await untilShown(client, crop(PICTURE, WIDTH, [0, 0, 100, 70]));
});

vncTest("a viewer ends with the right picture when sizes change in the middle of its updates", async (rig) => {
  const sizes = [[1500, 900], [640, 1000], [1000, 480]];
  for (const [i, [width, height]] of sizes.entries()) {
    await rig.guest.show(i + 1, width, height, noise(width * height, i));
  }
  const clients = [await rig.connect(), await rig.connect({ encodings: [RAW, DESKTOP_SIZE] })];
  const last = noise(WIDTH * HEIGHT, 9);
  const watching = Promise.all(clients.map((client) => untilShown(client, last)));
  for (let i = 0; i < 60; i++) {
    await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, ...sizes[i % 3], 0, i % 3 + 1]);
    await turns(i % 5);
  }
  await rig.guest.show(9, WIDTH, HEIGHT, last);
  await watching;
});

vncTest("each monitor has its own server", async (rig) => {
  await rig.guest.show(1, WIDTH, HEIGHT, PICTURE);
  await rig.guest.run(Cmd.SET_SCANOUT, [100, 1, 200, 130, 1, 1]);
  const second = await rig.connect({
    address: rig.serveVnc({ scanout: 1, keyboard: undefined, tablet: undefined }).address,
  });
  assert.equal(second.name, "vhostkit, monitor 2 (view only)");
  await untilShown(second, crop(PICTURE, WIDTH, [100, 1, 200, 130]));
  const first = await rig.connect();
  assert.equal(first.name, "vhostkit");
  await untilShown(first, PICTURE);
}, { gpu: { scanouts: 2 } });

vncTest("the cursor comes in the encoding that the viewer prefers, when its shape changes", async (rig) => {
  const image = new Uint32Array(64 * 64);
  image.set([0xff102030, 0x7f010203, 0x80040506]);
  await rig.guest.create(2, 64, 64, image);
  await rig.guest.run(Cmd.TRANSFER_2D, [0, 0, 64, 64, 0, 0, 2, 0]);
  const { CURSOR, ALPHA_CURSOR, VMWARE_CURSOR } = Encoding;
  const clients = [];
  for (const first of [CURSOR, ALPHA_CURSOR, VMWARE_CURSOR]) {
    clients.push(await rig.connect({ encodings: [ZRLE, first, CURSOR] }));
    await clients.at(-1).update();
    assert.equal(clients.at(-1).cursor, undefined);
  }
  const send = (type, ...body) =>
    rig.driver.queues[1].request([new Uint8Array(Uint32Array.of(type, 0, 0, 0, 0, 0, 0, 5, 5, 0, ...body).buffer)], 0);
  await send(Cmd.UPDATE_CURSOR, 2, 3, 9999, 0);
  for (const client of clients) assert.deepEqual(areas(await client.update()), ["3,63 64x64"]);
  const [plain, alpha, vmware] = clients.map(({ cursor }) => cursor.data);
  assert.equal(plain.toString("hex", 0, 8), "3020100003020100");
  assert.deepEqual([...plain.subarray(64 * 64 * 4)], [0b10100000, ...new Uint8Array(511)]);
  assert.equal(alpha.toString("hex", 0, 12), "00000000" + "102030ff" + "0102037f");
  assert.equal(vmware.toString("hex", 0, 10), "0100" + "102030ff" + "0102037f");

  const next = clients[0].update();
  await send(Cmd.MOVE_CURSOR, 2, 0, 0, 0);
  await turns();
  await send(Cmd.UPDATE_CURSOR, 0, 0, 0, 0);
  assert.deepEqual(areas(await next), ["0,0 1x1"]);
  assert.equal(clients[0].cursor.data.at(-1), 0);
});

vncTest("the screen is watched only while there is a viewer", async (rig) => {
  let watches = 0;
  const screen = {
    frame: () => undefined,
    cursor: () => undefined,
    watch: () => (watches++, { [Symbol.dispose]: () => watches-- }),
  };
  const { address } = rig.serveVnc({ screen });
  assert.equal(watches, 0);
  const clients = [await rig.connect({ address }), await rig.connect({ address })];
  assert.equal(watches, 1);
  for (const client of clients) client[Symbol.dispose]();
  await until(() => watches === 0);
});
