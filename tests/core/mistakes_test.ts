/** A programmer's mistake is loud, and names what is wrong. */
import assert from "node:assert/strict";
import { Driver, serve } from "../../mod.ts";
import { BackEnd, echo } from "../support/back_end.ts";
import { tempDir, test } from "../support/mod.ts";
import { DATA, readable, writable } from "../support/raw_ring.ts";
import { Rig } from "../support/rig.ts";

/** What reaches `console.error` while a driver sends three requests to a device that is served with no `onError`. */
async function printedFor(device) {
  using stack = new DisposableStack(), dir = tempDir();
  const printed = [];
  stack.adopt(console.error, (real) => console.error = real);
  console.error = (error) => printed.push(error.message);
  await using _server = serve({ socketPath: dir.join("s"), device });
  await using driver = await Driver.attach(dir.join("s")).catch(() => undefined);
  for (let i = 0; i < 3; i++) await driver?.queues[0].request([], 8);
  await driver?.frontend.send(999, new Uint8Array()).catch(() => {});
  return printed;
}

const BUGS = {
  "a handler's typo": [{ queues: [() => crypto.getRandomValue()] }, /queue 0 failed: crypto.getRandomValue is not a/],
  "a handler's rejection": [{ queues: [() => Promise.reject(new Error("boom"))] }, /queue 0 failed: boom/],
  "a callback's error": [{ onReady: () => assert.fail("boom") }, /onReady failed: boom/],
  "a hook's typo": [{ beforeMessage: ({ request }) => request === 999 ? undefined.x : undefined }, /reading 'x'/],
  "a number for features": [{ features: 1 }, /`features` must be a bigint, such as 1n << 3n, not the number 1$/],
  "an array for config": [{ config: [1] }, /`config` must be a Uint8Array, not an object of class Array$/],
  "a handler that is none": [{ queues: [echo, undefined] }, /`queues\[1\]` must be a function, .* not undefined$/],
  "no queues": [{ queues: echo }, /`queues` must be an array, not a function$/],
};

for (const [name, [device, message]] of Object.entries(BUGS)) {
  test(`without onError, ${name} is printed once`, async () => {
    const printed = await printedFor(() => ({ queues: [echo], ...device }));
    assert.equal(printed.length, 1, printed.join("\n"));
    assert.match(printed[0], message);
  });
}

test("an async device factory is named", async () => {
  assert.match((await printedFor(() => Promise.resolve({ queues: [echo] })))[0], /`device` must not be async/);
});

test("without onError, the faults of a guest and a front end are not printed", async () => {
  assert.deepEqual(await printedFor(() => ({ queues: [(request) => request.readUint32()] })), []);
});

test("a request takes any view of bytes, and names an argument that is none", async () => {
  await using rig = await Rig.start();
  const chain = rig.take(readable(DATA, 4), writable(DATA, 200));
  chain.write(Uint32Array.of(0x04030201));
  chain.write(Uint16Array.of(0, 0x0605).subarray(1));
  chain.write(Uint8Array.of(7).buffer);
  chain.writeBigUint64(8);
  assert.deepEqual([...rig.ram.read(DATA, 9)], [1, 2, 3, 4, 5, 6, 7, 8, 0]);
  const word = new Uint32Array(1);
  chain.readInto(word);
  assert.equal(word[0], 0x04030201);

  const mistakes = [
    [() => chain.write("hello"), "`bytes` must be a Uint8Array or a DataView, not the string \"hello\""],
    [() => chain.write(), "`bytes` must be a Uint8Array or a DataView, not undefined"],
    [() => chain.write([1]), "`bytes` must be a Uint8Array or a DataView, not an object of class Array"],
    [() => chain.writeUint32(1n), "`value` must be a number, not the bigint 1n"],
    [() => chain.readStruct({ x: 1 }), "`type` must be the result of struct(), not an object of class Object"],
    [() => chain.copyTo(word, 0), "`target` must be a Chain, not an object of class Uint32Array"],
  ];
  for (const [attempt, ending] of mistakes) {
    assert.throws(attempt, (error) => error instanceof TypeError && error.message.endsWith(ending));
  }
  await assert.rejects(chain.sendToFile("disk.img", 0), /`file` must be a Deno.FsFile, .* not the string "disk.img"/);
  await assert.rejects(chain.receiveFromFile(1), /`position` must be a whole number from 0, not undefined/);
  assert.equal(chain.writable, 185);
});

test("options of the wrong type are named", async () => {
  const device = () => ({ queues: [echo] });
  assert.throws(() => serve({ socketPath: "s", device, enableFeatures: 1 }), /`enableFeatures` must be a bigint/);
  assert.throws(() => serve({ socketPath: 3, device }), /`socketPath` must be a string, not the number 3/);
  await using backEnd = new BackEnd();
  await assert.rejects(Driver.attach(backEnd.path, { features: 1 }), /`features` must be a bigint/);
  await using driver = await Driver.attach(backEnd.path);
  await assert.rejects(driver.queues[0].request(["hello"]), /`readable` must be an array of Uint8Arrays/);
});

test("a server disposes of its resources when it has ended, and if it cannot start", async () => {
  using dir = tempDir();
  let disposals = 0;
  const options = { device: () => ({ queues: [echo] }), resources: { [Symbol.dispose]: () => void disposals++ } };
  assert.throws(() => serve({ ...options, socketPath: dir.join("no/s") }), /No such file/);
  const server = serve({ ...options, socketPath: dir.join("s") });
  assert.equal(disposals, 1);
  await server.shutdown();
  assert.equal(disposals, 2);
});
