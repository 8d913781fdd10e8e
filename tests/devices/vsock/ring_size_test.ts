import assert from "node:assert/strict";
import { assertBytes, GUEST_PORT, LAYOUTS, pattern, readExactly, vsockTest } from "./support/mod.ts";

for (const [layout, features] of LAYOUTS) {
  vsockTest(`three ${layout} rings of 32,768 entries carry data both ways by default`, async (rig) => {
    const machine = rig.serve();
    const guest = await machine.guest({
      features,
      queueCount: 3,
      queueSize: 32768,
      rxPayloadSize: 256,
      memorySize: 2 ** 33,
    });
    const { socket, host } = await machine.fromGuest(guest);
    const data = pattern(100_000);
    await socket.write(data);
    await host.write(await readExactly(host, data.length));
    assertBytes(await readExactly(socket, data.length), data);
  });
}

vsockTest("a ring above a given queue size is refused", async (rig) => {
  const machine = rig.serve({ maxQueueSize: 64 });
  const greedy = await machine.guest({ queueSize: 128 }).catch(() => {});
  await rig.expectError(/128.* 64/);
  await assert.rejects(machine.vsock.connect(GUEST_PORT), /not running/);
  await greedy?.[Symbol.asyncDispose]();
  for (const error of rig.errors.splice(0)) assert.match(error, /128.* 64/);
  await machine.fromGuest(await machine.guest({ queueSize: 64 }));
});
