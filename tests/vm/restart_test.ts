/**
 * The table of docs/restarts.md. A boot ends with the one step that may end QEMU. Net and disks with `reconnect` have
 * tests of their own, under load.
 */
import assert from "node:assert/strict";
import { buildDriverModule } from "./can/driver_module.ts";
import { STACKS, TempDir, testOn, until } from "./harness/mod.ts";
import { startQemu } from "./harness/qemu.ts";
import { Attachment, Machine } from "./restart/machine.ts";

const WARNING = /WARN .*With --client, do not restart this back end while its VM runs: QEMU/;

/** QEMU 11.1 has aborted by the end of a pause. A later one may run on instead, but not hang or end in another way. */
async function assertAbortsOrRunsOn(machine) {
  const aborted = () => machine.guest.report().includes("Assertion `hdev->vhost_ops' failed");
  await machine.pauseAndResume().catch((error) => until(`QEMU's assertion, after: ${error.message}`, aborted));
}

async function reconnect(attachment) {
  await attachment.restart();
  await attachment.connected();
}

async function plugAgain(attachment) {
  await attachment.unplug();
  if (!attachment.child.running) await attachment.start();
  await attachment.plug();
  await attachment.use();
}

for (const stack of STACKS) {
  const sid = stack === "sid";

  await testOn(stack, "back ends with --client are killed and started again", async (t) => {
    const names = ["net", "block", "vsock", "crypto", ...sid ? ["gpu", "input"] : ["rng"]];
    await using machine = await Machine.boot(stack, Object.fromEntries(names.map((name) => [name, "client"])));
    const { net, block, vsock, crypto, gpu, input, rng } = machine;

    await t.step("a NIC and a disk carry on", async () => {
      for (const attachment of [net, block]) {
        await attachment.restart();
        await attachment.use();
      }
    });

    for (const attachment of sid ? [vsock] : [vsock, rng]) {
      await t.step(`${attachment.name}: the VM runs on, and the device works once it is plugged in again`, async () => {
        await reconnect(attachment);
        await machine.pauseAndResume();
        await plugAgain(attachment);
      });
    }

    if (!sid) {
      await t.step("crypto: the back end has warned, and QEMU crashes at the next pause", async () => {
        assert.match(crypto.child.stderr, WARNING);
        await reconnect(crypto);
        await machine.guest.run("true");
        await assert.rejects(machine.guest.pause(), /QEMU ended/);
      });
      return;
    }

    await t.step("crypto: the device works once its driver is reloaded", async () => {
      await reconnect(crypto);
      await crypto.reloadDriver();
      await crypto.use();
    });

    await t.step("GPU: the VM runs on", async () => {
      await reconnect(gpu);
      await machine.pauseAndResume();
    });

    await t.step("input: the back end has warned, and QEMU aborts", async () => {
      assert.match(input.child.stderr, WARNING);
      await reconnect(input);
      await assertAbortsOrRunsOn(machine);
    });
  });

  await testOn(stack, "back ends that listen are killed and started again", async (t) => {
    const others = sid ? { input: "once", can: "once" } : { crypto: "reconnect" };
    await using machine = await Machine.boot(stack, { vsock: "once", rng: "once", ...others });
    const { vsock, rng, input, can, crypto } = machine;

    for (const attachment of sid ? [vsock, rng, input] : [vsock, rng]) {
      await t.step(`${attachment.name}: the VM runs on, and the device works once it is plugged in again`, async () => {
        await attachment.kill();
        await plugAgain(attachment);
        await machine.pauseAndResume();
        assert.doesNotMatch(attachment.child.stderr, /WARN|ERROR/);
      });
    }

    if (sid) {
      await t.step("CAN: the VM runs on, and QEMU aborts when it resumes after a pause", async () => {
        await can.restart();
        await machine.guest.run("true");
        await assertAbortsOrRunsOn(machine);
      });
    } else {
      await t.step("crypto with reconnect: QEMU crashes at the next pause", async () => {
        await reconnect(crypto);
        await machine.guest.run("true");
        await assert.rejects(machine.guest.pause(), /QEMU ended/);
      });
    }
  }, sid ? buildDriverModule : undefined);

  await testOn(stack, "QEMU does not start with reconnect on a device that cannot wait for its back end", async () => {
    using dir = new TempDir();
    for (const name of ["vsock", "rng", ...sid ? ["gpu", "input", "can"] : []]) {
      const attachment = new Attachment(name, "reconnect", stack, dir);
      await attachment.start();
      await using backEnd = attachment.child;
      try {
        await using _qemu = await startQemu(stack, 128, ["-S", ...attachment.qemuArgs(1)]);
        // A later QEMU may wait for the connection.
        await backEnd.until("a connection", () => sid && backEnd.stderr.includes("has connected"));
      } catch (error) {
        assert.match(error.message, /^Cannot start QEMU[^]*Failed to set msg fds/);
      }
    }
  });
}

await testOn("sid", "a CAN back end with --client has warned, and QEMU aborts when it comes back", async () => {
  await using machine = await Machine.boot("sid", { can: "client" });
  assert.match(machine.can.child.stderr, WARNING);
  await reconnect(machine.can);
  await assertAbortsOrRunsOn(machine);
}, buildDriverModule);

await testOn("sid", "a crypto back end that listens and an rng client are killed and started again", async (t) => {
  await using machine = await Machine.boot("sid", { crypto: "reconnect", rng: "client" });

  await t.step("crypto with reconnect: the device works once its driver is reloaded", async () => {
    await reconnect(machine.crypto);
    await machine.crypto.reloadDriver();
    await machine.crypto.use();
  });

  await t.step("rng: QEMU aborts", async () => {
    await reconnect(machine.rng);
    await assertAbortsOrRunsOn(machine);
  });
});
