import assert from "node:assert/strict";
import { GpioLine, serveGpio } from "../../../devices/gpio/mod.ts";
import { GuestError, VIRTIO_F_RING_PACKED } from "../../../mod.ts";
import { Guest, WHOLE } from "../../fuzz/support/guest.ts";
import { tempDir, test, u16, until } from "../../support/mod.ts";
import {
  BOTH,
  ERR,
  F_IRQ,
  FALLING,
  GET_DIRECTION,
  GET_NAMES,
  GET_VALUE,
  GpioGuest,
  HIGH,
  IN,
  INVALID,
  LOW,
  message,
  NONE,
  OUT,
  RISING,
  SET_DIRECTION,
  SET_IRQ_TYPE,
  SET_VALUE,
  VALID,
} from "./support.ts";

/** The guest has the lines `a` and `b`, unless others are given. `attach` adds a guest. */
function testGpio(name, fn, features = F_IRQ) {
  test(name, async () => {
    await using stack = new AsyncDisposableStack();
    const dir = stack.use(tempDir());
    const [a, b, errors] = [new GpioLine(), new GpioLine(), []];
    async function attach(lines) {
      const socketPath = dir.join(crypto.randomUUID());
      stack.use(serveGpio({ socketPath, lines, onError: (error) => errors.push(error) }));
      return stack.use(await GpioGuest.attach(socketPath, features));
    }
    await fn({ a, b, errors, attach, guest: await attach({ a, "Red LED": b }) });
    assert.deepEqual(errors, []);
  });
}

function assertBlamesGuest(errors, pattern) {
  assert.equal(errors.length, 1);
  const error = errors.pop();
  assert.ok(error instanceof GuestError);
  assert.match(error.message, pattern);
}

testGpio("the driver learns the count and the names of the lines", async ({ guest }) => {
  assert.deepEqual([...await guest.driver.frontend.readConfig(0, 8)], [2, 0, 0, 0, 10, 0, 0, 0]);
  assert.deepEqual(await guest.names(), ["a", "Red LED"]);
});

testGpio("lines in an array have no names", async ({ attach, a, errors }) => {
  const guest = await attach([a, a, a]);
  assert.deepEqual([...await guest.driver.frontend.readConfig(0, 8)], [3, 0, 0, 0, 0, 0, 0, 0]);
  assert.deepEqual(await guest.tryAsk(GET_NAMES, 0), [ERR, 0]);
  assertBlamesGuest(errors, /no such message/);
});

testGpio("a value reaches the line only while it is an output, and NONE forgets it", async ({ guest, a }) => {
  const seen = [];
  a.onChange((value) => seen.push(value));
  await guest.ask(SET_VALUE, 0, 1);
  assert.deepEqual([a.value, await guest.ask(GET_DIRECTION, 0)], [0, NONE]);
  for (const [direction, value] of [[OUT, 1], [IN, 0], [OUT, 1], [NONE, 0], [OUT, 0]]) {
    await guest.ask(SET_DIRECTION, 0, direction);
    assert.deepEqual(
      [a.value, await guest.ask(GET_VALUE, 0), await guest.ask(GET_DIRECTION, 0)],
      [value, value, direction],
    );
  }
  assert.deepEqual(seen, [1, 0, 1, 0]);
});

testGpio("one line joins pins of one guest and of two, and low wins", async ({ attach }) => {
  const wire = new GpioLine({ pull: "up" });
  const [left, right] = [await attach({ tx: wire, rx: wire }), await attach([wire])];
  await right.ask(SET_IRQ_TYPE, 0, FALLING);
  await left.output(0, 0);
  assert.equal(await right.unmask(0), VALID);
  wire.drive(1);
  assert.deepEqual([await left.ask(GET_VALUE, 1), await right.ask(GET_VALUE, 0), wire.value], [0, 0, 0]);
  await left.ask(SET_VALUE, 0, 1);
  assert.deepEqual([await left.ask(GET_VALUE, 1), await right.ask(GET_VALUE, 0), wire.value], [1, 1, 1]);
});

testGpio("each kind of edge interrupt fires for its edges and no others", async ({ guest, a }) => {
  for (const [type, values] of [[RISING, [1]], [FALLING, [0]], [BOTH, [1, 0]]]) {
    await guest.ask(SET_IRQ_TYPE, 0, type);
    let status = guest.unmask(0);
    for (const value of [1, 0]) {
      await guest.assertHeld(status);
      a.drive(value);
      if (!values.includes(value)) continue;
      assert.equal(await status, VALID);
      status = guest.unmask(0);
    }
    await guest.assertHeld(status);
    await guest.ask(SET_IRQ_TYPE, 0, NONE);
    assert.equal(await status, INVALID);
  }
});

testGpio("masked edges are latched as one, until the interrupt is disabled", async ({ guest, a }) => {
  const pulse = () => (a.drive(1), a.drive(0));
  await guest.ask(SET_IRQ_TYPE, 0, RISING);
  pulse(), pulse();
  assert.equal(await guest.unmask(0), VALID);
  pulse();
  await guest.ask(SET_IRQ_TYPE, 0, NONE);
  await guest.ask(SET_IRQ_TYPE, 0, RISING);
  await guest.assertHeld(guest.unmask(0));
});

testGpio("a level interrupt fires for as long as the level lasts, and is not latched", async ({ guest, a }) => {
  for (const [type, active] of [[HIGH, 1], [LOW, 0]]) {
    a.drive(active);
    await guest.ask(SET_IRQ_TYPE, 0, type);
    assert.deepEqual([await guest.unmask(0), await guest.unmask(0)], [VALID, VALID]);
    for (const value of [1 - active, active, 1 - active]) a.drive(value);
    const status = guest.unmask(0);
    await guest.assertHeld(status);
    a.drive(active);
    assert.equal(await status, VALID);
    await guest.ask(SET_IRQ_TYPE, 0, NONE);
  }
});

testGpio("a buffer is invalid if its interrupt is not enabled, or its line is given up", async ({ guest }) => {
  assert.equal(await guest.unmask(0), INVALID);
  await guest.ask(SET_IRQ_TYPE, 0, BOTH);
  const status = guest.unmask(0);
  await guest.assertHeld(status);
  await guest.ask(SET_DIRECTION, 0, NONE);
  assert.equal(await status, INVALID);
});

for (const [layout, feature] of Object.entries({ split: 0n, packed: VIRTIO_F_RING_PACKED })) {
  testGpio(`a pause keeps outputs, buffers and edges on a ${layout} ring`, async ({ attach, a, b }) => {
    const led = new GpioLine();
    const guest = await attach([a, b, led]);
    await guest.output(2, 1);
    for (const line of [0, 1]) await guest.ask(SET_IRQ_TYPE, line, BOTH);
    const [first, second] = [guest.unmask(0), guest.unmask(1)];
    b.drive(1);
    assert.equal(await second, VALID);
    const third = guest.unmask(1);
    await guest.assertHeld(third);
    await guest.driver.pause();
    a.drive(1);
    assert.equal(led.value, 1);
    await guest.driver.resume();
    assert.equal(await first, VALID);
    await guest.assertHeld(third);
    b.drive(0);
    assert.equal(await third, VALID);
  }, F_IRQ | feature);
}

testGpio("a reboot and a hang-up let go of the lines", async ({ guest, a, b }) => {
  await guest.output(0, 1);
  await guest.ask(SET_IRQ_TYPE, 1, BOTH);
  b.drive(1);
  await guest.driver.reboot();
  assert.deepEqual([a.value, await guest.ask(GET_DIRECTION, 0), await guest.unmask(1)], [0, NONE, INVALID]);
  await guest.output(0, 1);
  await guest[Symbol.asyncDispose]();
  await until(() => a.value === 0);
});

testGpio("a bad request fails, says why, and changes nothing", async ({ guest, a, errors }) => {
  await guest.output(0, 1);
  await guest.ask(SET_IRQ_TYPE, 1, BOTH);
  for (
    const [request, pattern] of [
      [[GET_VALUE, 2], /line 2: the last is 1/],
      [[7, 0], /no such message/],
      [[SET_VALUE, 0, 256], /256, is not valid/],
      [[SET_DIRECTION, 0, 3], /3, is not valid/],
      [[SET_IRQ_TYPE, 1, 5], /5, is not valid/],
      [[SET_IRQ_TYPE, 0, RISING], /an output cannot have an interrupt/],
      [[SET_DIRECTION, 1, OUT], /an output cannot have an interrupt/],
    ]
  ) {
    assert.deepEqual(await guest.tryAsk(...request), [ERR, 0]);
    assertBlamesGuest(errors, pattern);
  }
  for (const [request, room] of [[message(SET_VALUE, 0, 0), 1], [message(GET_NAMES, 0), 10], [u16(SET_VALUE), 2]]) {
    assert.equal((await guest.driver.queues[0].request([request], room)).length, 0);
    assertBlamesGuest(errors, /queue 0/);
  }
  assert.equal(a.value, 1);
});

testGpio("a bad event buffer comes back, and the good one stays", async ({ guest, a, errors }) => {
  await guest.ask(SET_IRQ_TYPE, 0, BOTH);
  await guest.driver.queues[1].request([u16(0)]);
  assertBlamesGuest(errors, /no room/);
  const status = guest.unmask(0);
  assert.equal(await guest.unmask(0), INVALID);
  assertBlamesGuest(errors, /a buffer already/);
  assert.equal(await guest.unmask(2), INVALID);
  assertBlamesGuest(errors, /the last is 1/);
  a.drive(1);
  assert.equal(await status, VALID);
});

testGpio("interrupts need their feature", async ({ guest, errors }) => {
  assert.deepEqual(await guest.tryAsk(SET_IRQ_TYPE, 0, BOTH), [ERR, 0]);
  assertBlamesGuest(errors, /VIRTIO_GPIO_F_IRQ/);
}, 0n);

test("a buffer whose memory is gone does not break the line for others", async () => {
  using dir = tempDir();
  const [line, seen, errors] = [new GpioLine(), [], []];
  await using _server = serveGpio({ socketPath: dir.join("s"), lines: [line], onError: (error) => errors.push(error) });
  using guest = new Guest({ path: dir.join("s"), queues: 2, features: F_IRQ }, "split", WHOLE);
  await guest.boot(16);
  await guest.ask(0, message(SET_IRQ_TYPE, 0, BOTH), 2);
  guest.add(1, u16(0), 1);
  for (let i = 0; i < 4; i++) await guest.ask(0, message(GET_VALUE, 0), 2);
  await guest.frontend.setMemory(guest.ram.regions.slice(0, 1));
  line.onChange((value) => seen.push(value));
  line.drive(1);
  line.drive(0);
  assert.deepEqual(seen, [1, 0]);
  assertBlamesGuest(errors, /its memory was removed/);
});

test("serveGpio names a wrong option", () => {
  using dir = tempDir();
  const line = new GpioLine();
  Deno.writeTextFileSync(dir.join("file"), "");
  for (
    const [options, pattern] of [
      [{}, /exactly one of/],
      [{ lines: [line], chip: dir.join("file") }, /exactly one of/],
      [{ lines: 8 }, /`lines` must be an object or an array/],
      [{ lines: [] }, /line count 0/],
      [{ lines: Array(65536).fill(line) }, /line count 65536/],
      [{ lines: ["led"] }, /`lines\[0\]` must be a GpioLine/],
      [{ lines: { led: line, 17: line } }, /name a line "17"/],
      [{ lines: { "a\0b": line } }, /printable ASCII/],
      [{ chip: dir.join("file") }, /file: it is not a GPIO chip/],
      [{ chip: dir.join("none") }, /none: No such file/],
    ]
  ) assert.throws(() => serveGpio({ socketPath: dir.join("s"), ...options }), pattern);
});
