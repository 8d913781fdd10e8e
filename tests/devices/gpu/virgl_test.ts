import assert from "node:assert/strict";
import { serveGpu } from "../../../devices/gpu/mod.ts";
import { openLibrary } from "../../../ffi/libc/libc.ts";
import { SharedMemory } from "../../../mod.ts";
import { test, until } from "../../support/mod.ts";
import { Backing, Cmd, noise, Resp } from "./support/guest.ts";
import { asRgba, crop, Rig, whyNoVirgl } from "./support/rig.ts";

const MAX = 0xffffffff;
const BGRA = 1;
const [TARGET, SAMPLER] = [2, 8];
const ONE = 0x3f800000;
const context = 5;
const NO_NAME = new Array(18).fill(0);

const texture = (
  id,
  width,
  height,
  { target = 2, format = BGRA, layers = 1, levels = 0, bind = TARGET | SAMPLER } = {},
) => [
  ...[id, target, format, bind, width, height, 1, layers, levels, 0, 0, 0],
];
const box = ([x, y, width, height], { offset = 0, high = 0, level = 0, stride = 0, z = 0, depth = 1, id = 1 } = {}) => [
  ...[x, y, z, width, height, depth, offset, high, id, level, stride, 0],
];
const stream = (...words) => [4 * words.length, 0, ...words];
/** Makes resource 1 the frame buffer, and clears it to magenta. */
const CLEAR = stream(
  ...[1 | 8 << 8 | 5 << 16, 9, 1, BGRA, 0, 0],
  ...[5 | 3 << 16, 1, 0, 9],
  ...[7 | 8 << 16, 4, ONE, 0, ONE, ONE, 0, 0, 0],
);

function test3d(name, body, options = {}) {
  test(name, async () => {
    await using rig = await Rig.start({ virgl: true, ...options });
    const backing = new Backing(rig.driver, 4 * 32 * 16, 100);
    await rig.guest.run(Cmd.CTX_CREATE, NO_NAME, { context });
    await rig.guest.run(Cmd.CREATE_3D, texture(1, 32, 16));
    await rig.guest.run(Cmd.ATTACH, [1, ...backing.entries]);
    await rig.guest.run(Cmd.CTX_ATTACH, [1, 0], { context });
    await body(rig, backing);
    assert.deepEqual(rig.errors, []);
  }, whyNoVirgl());
}

test3d("the capsets are those that were chosen", async ({ guest, driver }) => {
  assert.equal(driver.frontend.offeredFeatures & 0xffffffn, 3n);
  assert.equal((await driver.frontend.readConfig(12, 1))[0], 1);
  const [, , , , , , id, version, size] = await guest.ask(Cmd.GET_CAPSET_INFO, [0, 0]);
  const capset = await guest.ask(Cmd.GET_CAPSET, [id, version]);
  assert.deepEqual([id, capset[0], capset.byteLength, capset[6]], [2, 0x1103, 24 + size, version]);
}, { virgl: { capsets: ["virgl2"] } });

test3d("an unknown context or resource gets its error", async (rig) => {
  await rig.refuses(Cmd.CTX_CREATE, NO_NAME, Resp.CONTEXT_ID, /reserved/);
  await rig.refuses(Cmd.CTX_CREATE, NO_NAME, Resp.CONTEXT_ID, /in use/, context);
  await rig.refuses(Cmd.CTX_CREATE, NO_NAME.with(0, 65), Resp.PARAMETER, /name of 65/, 6);
  for (const type of [Cmd.CTX_ATTACH, Cmd.CTX_DETACH]) await rig.refuses(type, [2, 0], Resp.RESOURCE_ID, /2/, context);
  await rig.refuses(Cmd.TO_HOST_3D, box([0, 0, 1, 1], { id: 2 }), Resp.RESOURCE_ID, /no resource 2/, context);
  await rig.guest.run(Cmd.CTX_DETACH, [1, 0], { context });
  await rig.refuses(Cmd.FROM_HOST_3D, box([0, 0, 1, 1]), Resp.PARAMETER, /virgl refused/, context);
  await rig.guest.run(Cmd.CTX_DESTROY, [], { context });
  for (
    const [type, body] of [
      [Cmd.CTX_DESTROY, []],
      [Cmd.CTX_ATTACH, [1, 0]],
      [Cmd.SUBMIT, CLEAR],
      [Cmd.TO_HOST_3D, box([0, 0, 1, 1])],
    ]
  ) await rig.refuses(type, body, Resp.CONTEXT_ID, /no context 5/, context);
});

test3d("a box, level, stride or offset that leaves a resource or its backing writes nothing", async (rig, backing) => {
  backing.fill(noise(512));
  const all = [0, 0, 32, 16];
  const boxes = [
    ...[[1, 0, 32, 1], [0, MAX, 1, 2], [MAX, 0, 2, 1], [0, 0, MAX, MAX]].map((rect) => box(rect)),
    ...[{ z: 1 }, { z: MAX, depth: 2 }, { level: 1 }, { level: MAX }, { offset: 4 }, { offset: MAX }, { high: 1 }]
      .map((options) => box(all, options)),
    ...[132, 4, 2 ** 28, MAX].map((stride) => box(all, { stride })),
  ];
  for (const body of boxes) {
    for (const type of [Cmd.TO_HOST_3D, Cmd.FROM_HOST_3D]) await rig.refuses(type, body, Resp.PARAMETER, /./, context);
  }
  assert.deepEqual(backing.words(), noise(512));
});

test3d("3D resources are bounded, by the true size of their pixels", async (rig) => {
  await rig.guest.run(Cmd.CREATE_3D, texture(2, 512, 512));
  await rig.refuses(Cmd.CREATE_3D, texture(3, 512, 512, { format: /* four floats */ 31 }), Resp.OUT_OF_MEMORY, /needs/);
  await rig.refuses(Cmd.CREATE_3D, texture(3, 512, 512, { target: 7, layers: 9 }), Resp.OUT_OF_MEMORY, /needs/);
  await rig.refuses(Cmd.CREATE_3D, texture(3, MAX, MAX), Resp.PARAMETER, /no resource can/);
  await rig.refuses(Cmd.CREATE_3D, texture(3, 4, 4, { format: 9999 }), Resp.PARAMETER, /virgl refused/);
  await rig.refuses(Cmd.CREATE_3D, texture(3, 4, 4, { target: 99 }), Resp.PARAMETER, /virgl refused/);
  await rig.guest.run(Cmd.CREATE_3D, texture(3, 4, 4, { format: 31 }));
  await rig.refuses(Cmd.SET_SCANOUT, [0, 0, 4, 4, 0, 3], Resp.PARAMETER, /cannot be shown/);
}, { maxMemoryBytes: 4 * 2 ** 20 });

test3d("small pixels, compressed ones and mipmaps are charged at their size", async ({ guest }) => {
  const [R8, DXT1] = [64, 105];
  for (const [format, levels, kibibytes] of [[R8, 0, 64], [BGRA, 8, 342], [DXT1, 8, 43]]) {
    const ids = Array.from({ length: Math.floor(3500 / (kibibytes + 1)) }, (_, i) => i + 2);
    for (const id of ids) await guest.run(Cmd.CREATE_3D, texture(id, 256, 256, { format, levels, bind: SAMPLER }));
    for (const id of ids) await guest.run(Cmd.UNREF, [id, 0]);
  }
}, { maxMemoryBytes: 4 * 2 ** 20 });

test3d("a change of memory before a reboot does not write an old buffer over the new guest", async (rig) => {
  const { driver, guest } = rig;
  using extra = new SharedMemory(2 ** 16, 2 ** 33);
  await driver.frontend.setMemory([driver.memory, extra]);
  await guest.run(Cmd.CREATE_3D, [2, /* buffer */ 0, 64, /* for queries */ 1 << 17, 16, 1, 1, 1, 0, 0, 0, 0]);
  await guest.run(Cmd.ATTACH, [2, 1, 0, 2, 16, 0]);
  await driver.pause();
  await driver.frontend.setMemory([driver.memory]);
  extra.bytes.fill(7);
  await driver.frontend.setMemory([driver.memory, extra]);
  await driver.reboot();
  assert.deepEqual(extra.bytes.slice(0, 16), new Uint8Array(16).fill(7));
});

test3d("a backing follows a change of memory that is made during a pause", async (rig) => {
  const { driver, guest } = rig;
  using before = new SharedMemory(2 ** 16, 2 ** 33);
  using after = new SharedMemory(2 ** 16, 2 ** 33);
  await driver.frontend.setMemory([driver.memory, before]);
  await guest.run(Cmd.DETACH, [1, 0]);
  await guest.run(Cmd.ATTACH, [1, 1, 0, 2, 2048, 0]);
  await guest.run(Cmd.SUBMIT, CLEAR, { context });
  await driver.pause();
  await driver.frontend.setMemory([driver.memory, after]);
  await driver.resume();
  await guest.run(Cmd.FROM_HOST_3D, box([0, 0, 32, 16]), { context });
  assert.deepEqual([before.bytes[0], after.bytes[0]], [0, 255]);
});

const messages = [];
test3d("a wrong stream is refused, and the library's words go to the callback", async (rig) => {
  await rig.refuses(Cmd.SUBMIT, [6, 0, 0, 0], Resp.PARAMETER, /whole words/, context);
  await rig.refuses(Cmd.SUBMIT, [MAX - 3, 0], Resp.PARAMETER, /is over/, context);
  await rig.refuses(Cmd.SUBMIT, [8, 0, 0], Resp.PARAMETER, /has only 4/, context);
  await rig.refuses(Cmd.SUBMIT, stream(7 | 1 << 16, 0), Resp.PARAMETER, /virgl refused/, context);
  await until(() => messages.some((text) => /context error/.test(text)));
}, { virgl: { onMessage: (text) => messages.push(text) } });

test3d("a pause waits for fences, and a reboot forgets contexts", async ({ guest, driver }) => {
  const pending = Array.from({ length: 20 }, (_, i) => guest.run(Cmd.SUBMIT, CLEAR, { context, fence: BigInt(i) }));
  await driver.pause();
  await driver.resume();
  await Promise.all(pending);
  await driver.reboot();
  await guest.run(Cmd.CTX_CREATE, NO_NAME, { context, fence: 1n });
});

test3d("a second server cannot share the renderer", () => {
  assert.throws(() => serveGpu({ socketPath: "/nonexistent/s", virgl: true }), /for one socket only/);
});

test3d("a Worker cannot share the renderer, and does it no harm", async (rig) => {
  const source = `import { serveGpu } from "${import.meta.resolve("../../../devices/gpu/mod.ts")}";
    try {
      serveGpu({ socketPath: "/nonexistent/s", virgl: true });
    } catch (error) {
      postMessage(error.message);
    }`;
  const worker = new Worker(`data:text/javascript,${encodeURIComponent(source)}`, { type: "module" });
  const { data } = await new Promise((resolve) => worker.onmessage = resolve);
  worker.terminate();
  assert.match(data, /for one socket only/);
  await rig.guest.show(2, 8, 8, noise(64));
  assert.deepEqual(rig.gpu.rgba().data, asRgba(noise(64)));
});

test("a missing library is named with its package", () => {
  assert.throws(
    () => openLibrary("libabsent.so.1", "the package libabsent1", {}),
    { name: "NotFound", message: /^Cannot load libabsent.so.1: install the package libabsent1/ },
  );
});

// These come last, because libvirglrenderer 1.3 cannot go back from OpenGL ES to OpenGL.
for (const gles of [false, true]) {
  test3d(`a submitted clear is read back and shown, on ${gles ? "OpenGL ES" : "OpenGL"}`, async (rig, backing) => {
    await rig.guest.run(Cmd.SUBMIT, CLEAR, { context, fence: 1n });
    await rig.guest.run(Cmd.FROM_HOST_3D, box([0, 0, 32, 16]), { context });
    assert.deepEqual(backing.words(), new Uint32Array(512).fill(0xffff00ff));

    backing.fill(noise(512));
    await rig.guest.run(Cmd.TO_HOST_3D, box([4, 2, 8, 3], { offset: 8, stride: 64 }), { context });
    await rig.guest.run(Cmd.SET_SCANOUT, [4, 1, 8, 4, 0, 1]);
    const expected = [...new Array(8).fill(0xff00ff), ...crop(noise(512), 16, [2, 0, 8, 3])];
    assert.deepEqual(rig.gpu.rgba().data, asRgba(expected));
  }, { virgl: { gles } });
}
