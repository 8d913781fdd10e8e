import assert from "node:assert/strict";
import { randomFillSync } from "node:crypto";
import { Driver } from "../../mod.ts";
import { blockRequest, readBlocks, writeBlocks } from "../support/block_requests.ts";
import { startCommand } from "../support/command.ts";
import { tempDir, within } from "../support/mod.ts";

const SECTORS = 4096;
const [OK, IOERR, UNSUPP] = [0, 1, 2];

async function setUp(example = "block") {
  const stack = new AsyncDisposableStack();
  const dir = stack.use(tempDir());
  const [socketPath, path] = [dir.join("s"), dir.join("disk")];
  Deno.writeFileSync(path, new Uint8Array(SECTORS * 512 + 100));
  const permissions = ["--allow-ffi", "--allow-read", "--allow-write"];
  stack.use(await startCommand(permissions, `examples/${example}.ts`, [socketPath, path], socketPath));
  const driver = stack.use(await Driver.attach(socketPath, { queueCount: 2, features: 1n << 9n }));
  return Object.assign(stack, { driver, path });
}

Deno.test("the block example stores what one queue writes and another reads", async () => {
  await using rig = await setUp();
  const [first, second] = rig.driver.queues;
  const config = await rig.driver.frontend.readConfig(0, 8);
  assert.equal(new DataView(config.buffer).getBigUint64(0, true), BigInt(SECTORS));
  const data = randomFillSync(new Uint8Array(1201 * 512));
  assert.equal(await within(writeBlocks(first, 7, data)), OK);
  assert.equal((await blockRequest(first, 4, 0, [], 0)).status, OK);
  assert.deepEqual(await readBlocks(second, 7, data.length), { data, status: OK });
  assert.deepEqual(Deno.readFileSync(rig.path).subarray(7 * 512, 7 * 512 + data.length), data);
  assert.match(new TextDecoder().decode((await blockRequest(first, 8, 0, [], 20)).data), /^vhostkit\0{12}$/);
});

for (const example of ["block", "workers"]) {
  Deno.test(`the ${example} example has 256 queues, and serves a disk of the file's size`, async () => {
    await using rig = await setUp(example);
    const { frontend, queues } = rig.driver;
    const config = new DataView((await frontend.readConfig(0, 36)).slice().buffer);
    assert.deepEqual([frontend.queueCount, config.getUint16(34, true), config.getUint32(0, true)], [256, 256, SECTORS]);
    const data = randomFillSync(new Uint8Array(512));
    assert.equal(await within(writeBlocks(queues[0], SECTORS - 1, data), 30_000), OK);
    assert.deepEqual(await readBlocks(queues[1], SECTORS - 1, 512), { data, status: OK });
    assert.equal(await writeBlocks(queues[1], SECTORS, data), IOERR);
  });
}

Deno.test("the block example refuses what lies outside the disk, and lives on after a malformed request", async () => {
  await using rig = await setUp();
  const [queue] = rig.driver.queues;
  const ones = new Uint8Array(1024).fill(1);
  for (const sector of [SECTORS - 1, 2n ** 63n]) assert.equal(await within(writeBlocks(queue, sector, ones)), IOERR);
  assert.equal(await writeBlocks(queue, 0, ones.subarray(0, 100)), IOERR);
  assert.equal((await readBlocks(queue, SECTORS, 512)).status, IOERR);
  assert.equal((await blockRequest(queue, 99, 0, [], 0)).status, UNSUPP);
  assert.deepEqual(await queue.request([new Uint8Array(3)], 1), new Uint8Array());
  assert.deepEqual(await queue.request([new Uint8Array(16)]), new Uint8Array());
  assert.deepEqual(Deno.readFileSync(rig.path), new Uint8Array(SECTORS * 512 + 100));
  assert.equal(await writeBlocks(queue, SECTORS - 2, ones), OK);
});
