import assert from "node:assert/strict";
import { Guest, STACKS, stepUnless, testOn, whyNoPostcopy } from "./harness/mod.ts";

for (const stack of STACKS) {
  await testOn(stack, "the harness drives a guest with no devices", async (t) => {
    await using guest = await Guest.boot({ stack, memoryMiB: 256 });

    await t.step("a command gives its output and status", async () => {
      assert.equal(await guest.run(`echo 'a  "b"'\necho é >&2`), `a  "b"\né`);
      assert.deepEqual(await guest.tryRun("echo no; exit 7"), { status: 7, output: "no\n" });
    });

    await t.step("a command that fails or hangs throws with its output", async () => {
      await assert.rejects(guest.run("expr 6 + 36; false | cat; true"), /status 1.*\n42/s);
      const job = guest.spawn("expr 6 + 36; sleep 1000");
      await job.printed("42");
      await assert.rejects(job.output({ timeoutMs: 1 }), /Timed out.*\n42/s);
    });

    await t.step("commands that run at once each get their own answer", async () => {
      const words = Array.from({ length: 40 }, (_, index) => `${index}-`.repeat(300));
      assert.deepEqual(await Promise.all(words.map((word) => guest.run(`echo ${word}`))), words);
    });

    for (const postcopy of [false, true]) {
      const name = `a running command survives ${postcopy ? "postcopy" : "precopy"} migration`;
      await stepUnless(postcopy ? await whyNoPostcopy(stack) : undefined, t, name, async () => {
        const job = guest.spawn("mkfifo pipe; echo waiting; cat pipe; rm pipe");
        await job.printed("waiting");
        const { ram } = await guest.migrate({ postcopy });
        assert.equal(ram["postcopy-requests"] > 0, postcopy);
        await guest.run("echo moved >pipe");
        assert.equal(await job.output(), "waiting\nmoved");
      });
    }
  });
}
