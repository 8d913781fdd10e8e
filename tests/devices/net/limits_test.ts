import assert from "node:assert/strict";
import { Driver } from "../../../mod.ts";
import { test } from "../../support/mod.ts";
import { Lan } from "./support/mod.ts";

test("a ring of 4,096 entries starts, and a larger one does not", async () => {
  await using lan = new Lan();
  const [fitting, oversized] = [lan.port(), lan.port()];
  lan.use(await Driver.attach(fitting.path, { queueCount: 2, queueSize: 4096 }));
  await Driver.attach(oversized.path, { queueCount: 2, queueSize: 8192 }).then((driver) => lan.use(driver), () => {});
  assert.deepEqual([fitting.up, oversized.up], [true, false]);
  assert.match(lan.errors[0], /size 8192 is not from 1 to 4096/);
});

test("a queue past the 16 pairs on offer is refused", async () => {
  await using lan = new Lan();
  const port = lan.port();
  lan.use(await Driver.attach(lan.port().path, { queueCount: 32 }));
  await assert.rejects(Driver.attach(port.path, { queueCount: 33 }));
  assert.match(lan.errors[0], /no queue 32/);
});
