import assert from "node:assert/strict";
import { Driver } from "../../../mod.ts";
import { test } from "../../support/mod.ts";
import { Lan } from "./support/mod.ts";

test("rings of 32,768 entries start", async () => {
  await using lan = new Lan();
  const port = lan.port();
  lan.use(await Driver.attach(port.path, { queueCount: 2, queueSize: 32768 }));
  assert.deepEqual([port.up, lan.errors], [true, []]);
});

test("a queue past the 16 pairs and the control queue is refused", async () => {
  await using lan = new Lan();
  const port = lan.port();
  lan.use(await Driver.attach(lan.port().path, { queueCount: 33 }));
  await assert.rejects(Driver.attach(port.path, { queueCount: 34 }));
  assert.match(lan.errors[0], /no queue 33/);
});
