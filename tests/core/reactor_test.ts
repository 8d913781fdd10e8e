import assert from "node:assert/strict";
import { drain, eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import { pipe } from "../../ffi/libc/fd.ts";
import { Readiness, watch } from "../../mod.ts";
import { test, turns, until } from "../support/mod.ts";

const { READABLE, WRITABLE, HANGUP } = Readiness;

test("a watch reports only what it wants, and a hang-up along with that", async () => {
  const ends = pipe();
  let last;
  using reader = ends[0], writer = ends[1], watcher = watch(reader.raw, (ready) => last = ready, assert.fail);
  writer.write(new Uint8Array(1));
  watcher.want(WRITABLE);
  await turns();
  watcher.want(0);
  writer.close();
  await turns();
  assert.equal(last, undefined);
  watcher.want(READABLE);
  assert.equal(await until(() => last), READABLE | HANGUP);
});

test("a listener that throws is reported and called again", async () => {
  const errors = [];
  using fd = eventfd(), watcher = watch(fd.raw, () => assert.fail(`${drain(fd.raw)}`), (error) => errors.push(error));
  watcher.want(READABLE);
  for (const count of [1, 2]) {
    signal(fd.raw);
    await until(() => errors.length === count);
  }
  assert.deepEqual(errors.map(({ message }) => message), ["true", "true"]);
});

test("a watch that is disposed of gets no event that was already collected", async () => {
  using a = eventfd(), b = eventfd(), stack = new DisposableStack();
  let calls = 0;
  for (const fd of [a, b]) {
    signal(fd.raw);
    stack.use(watch(fd.raw, () => stack.dispose() ?? calls++, assert.fail)).want(READABLE);
  }
  await until(() => calls);
  await turns();
  assert.equal(calls, 1);
});

test("with EDGE, a watch reports each arrival once, whether or not it is read", async () => {
  let calls = 0;
  using fd = eventfd(), watcher = watch(fd.raw, () => calls++, assert.fail);
  watcher.want(READABLE | Readiness.EDGE);
  for (const count of [1, 2]) {
    signal(fd.raw);
    await until(() => calls >= count);
    await turns();
    assert.equal(calls, count);
  }
});
