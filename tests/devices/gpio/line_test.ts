import assert from "node:assert/strict";
import { GpioLine } from "../../../devices/gpio/mod.ts";
import { test } from "../../support/mod.ts";

test("until() sees a value that is there, and a pulse", async () => {
  const line = new GpioLine();
  await line.until(0);
  const high = line.until(1);
  line.drive(1);
  line.release();
  await high;
  assert.equal(line.value, 0);
});

test("until() gives up when its signal aborts", async () => {
  const [line, stop] = [new GpioLine(), new AbortController()];
  const high = line.until(1, stop);
  stop.abort(new Error("too late"));
  await assert.rejects(high, /too late/);
  await assert.rejects(line.until(1, stop), /too late/);
});

test("every listener sees the same changes, even if one drives the line or throws", () => {
  const [errors, seen] = [[], []];
  const line = new GpioLine({ onError: ({ message }) => errors.push(message) });
  line.onChange((value) => value && line.drive(0));
  line.onChange((value) => assert.equal(value, 0, "high"));
  {
    using _ = line.onChange((value) => seen.push(value));
    line.drive(1);
  }
  line.drive(1);
  assert.deepEqual([seen, errors.length], [[1, 0], 2]);
});

test("a line names a wrong argument", async () => {
  assert.throws(() => new GpioLine("led"), /`options` must be an object/);
  assert.throws(() => new GpioLine({ pull: 1 }), /`pull` must be "down" or "up"/);
  assert.throws(() => new GpioLine().drive(true), /`value` must be 0 or 1/);
  await assert.rejects(new GpioLine().until("high"), /`value` must be 0 or 1/);
});
