import assert from "node:assert/strict";
import { VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { stepUnless, testOn, whyNoPostcopy } from "./harness/mod.ts";
import { bootWith, Nic, together } from "./net/machine.ts";
import { Switch } from "./net/switch.ts";

const KILLS = 3;

/** Starts a ping that never ends. The result waits for further answers. */
function keepPinging(from, to) {
  const log = `ping-${from.id}`;
  from.spawn(`ping -i 0.1 ${to.ipv4} >${log}`);
  return () =>
    from.guest.run(`
      answers() { cat ${log} 2>&- | grep -c "bytes from ${to.ipv4}" || true; }
      goal=$(($(answers) + 3))
      until [ $(answers) -ge $goal ]; do sleep 0.1; done`);
}

await testOn("sid", "a stable guest and a sid guest stay in touch", async (t) => {
  const noPostcopy = await whyNoPostcopy("stable") ?? await whyNoPostcopy("sid");
  const names = ["stable-split", "stable-packed", "sid-split", "sid-packed"];
  await using network = await Switch.start(
    Object.fromEntries(names.flatMap((name) => [[name, ""], [`${name}-moved`, ""]])),
    { capture: true, flags: noPostcopy ? [] : ["--postcopy"] },
  );
  // QEMU asks for a RARP frame only if the guest cannot announce itself. Each machine has one NIC of each kind.
  const nics = names.map((name, i) =>
    new Nic(network, name, i + 1, { device: i % 2 ? "packed=on,guest_announce=off" : "packed=off" })
  );
  const machines = { stable: nics.slice(0, 2), sid: nics.slice(2) };
  await using _guests = await together(...Object.entries(machines).map(([stack, nics]) => bootWith(stack, nics)));
  for (const nic of nics) {
    assert.equal((await nic.features() & VIRTIO_F_RING_PACKED) !== 0n, nic.port.endsWith("packed"));
  }

  const pairs = [[nics[0], nics[2]], [nics[3], nics[1]]];
  const pings = pairs.map(([from, to]) => keepPinging(from, to));
  const pingsGoOn = () => Promise.all(pings.map((answered) => answered()));
  /** This also takes every ring round, so that the next event finds it somewhere else. */
  const transfer = () => Promise.all(pairs.flatMap(([a, b]) => [a.sends(b, 1), b.sends(a, 1)]));
  await pingsGoOn();

  await t.step(`through ${KILLS} kills of the switch`, async () => {
    for (let kill = 0; kill < KILLS; kill++) {
      assert.deepEqual(network.complaints(), []);
      await network.restart();
      await pingsGoOn();
      await transfer();
    }
  });

  async function migrate(stack, postcopy) {
    const moving = machines[stack];
    const oldPorts = moving.map(({ port }) => port);
    for (const nic of moving) nic.port = nic.port.endsWith("-moved") ? nic.port.slice(0, -6) : `${nic.port}-moved`;
    const info = await moving[0].guest.migrate({ qemuArgs: moving.flatMap((nic) => nic.qemuArgs(stack)), postcopy });
    await pingsGoOn();
    const ports = await network.counters();
    assert.deepEqual([...oldPorts, ...moving.map(({ port }) => port)].map((port) => ports[port].up), [
      ...[false, false],
      ...[true, true],
    ]);
    await transfer();
    return info;
  }

  for (const stack of Object.keys(machines)) {
    await t.step(`through a migration of the ${stack} guest to other ports`, () => migrate(stack, false));
    await stepUnless(noPostcopy, t, `through its way back by postcopy`, async () => {
      assert.ok((await migrate(stack, true)).ram["postcopy-requests"] > 0);
    });
  }

  await t.step("each NIC has announced itself by ARP, or else the switch has by RARP", async () => {
    for (const [{ guest }] of Object.values(machines)) {
      assert.equal(await guest.run("dmesg | grep -iE 'not a head|out of range|bad gso|timed out' || true"), "");
    }
    await network.stop();
    assert.deepEqual(
      new Set(await network.captured("rarp")),
      new Set(
        [nics[1], nics[3]].map(({ mac }) =>
          `${mac} > ff:ff:ff:ff:ff:ff, ethertype Reverse ARP (0x8035), length 60: `
          + `Reverse Request who-is ${mac} tell ${mac}, length 46`
        ),
      ),
    );
    // A gratuitous ARP request asks for its sender's own address.
    const gratuitous = await network.captured("arp and arp[14:4] = arp[24:4]");
    assert.deepEqual(new Set(gratuitous.map((line) => line.split(" ")[0])), new Set([nics[0].mac, nics[2].mac]));
  });
});
