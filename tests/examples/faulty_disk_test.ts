import assert from "node:assert/strict";
import { Driver } from "../../mod.ts";
import { blockRequest, readBlocks, writeBlocks } from "../support/block_requests.ts";
import { startCommand } from "../support/command.ts";
import { pattern, tempDir, test } from "../support/mod.ts";

const [OK, IOERR] = [0, 1];

test("the faulty disk reorders requests, and fails a bad sector and a later flush", async () => {
  using dir = tempDir();
  const args = [dir.join("s"), "--delay=30", "--bad-sector=21", "--fail-flush=1"];
  await using _child = await startCommand(["--allow-ffi"], "examples/faulty_disk.ts", args, dir.join("s"));
  await using driver = await Driver.attach(dir.join("s"), { queueCount: 1, features: 1n << 9n });
  const [queue] = driver.queues;
  const [sectors, order] = [[...Array(20).keys()], []];
  await Promise.all(sectors.map((sector) => writeBlocks(queue, sector, pattern(512)).then(() => order.push(sector))));
  assert.notDeepEqual(order, sectors);
  assert.deepEqual(await readBlocks(queue, 19, 512), { data: pattern(512), status: OK });
  assert.equal((await readBlocks(queue, 20, 1024)).status, IOERR);
  for (const status of [OK, IOERR]) assert.equal((await blockRequest(queue, 4, 0, [], 0)).status, status);
});
