import assert from "node:assert/strict";
import { testUnless } from "./harness/mod.ts";
import { bootWith, Nic } from "./net/machine.ts";
import { assertCut, assertPassedThrough } from "./net/station.ts";
import { Uplink, whyNoTap } from "./net/uplink.ts";

testUnless(await whyNoTap(), "a guest reaches TAP uplinks [stable]", async (t) => {
  await using host = await Uplink.start({ fast: "", plain: "disable=offloads,mac=52:54:00:00:00:02,spoof-check=on" });
  await using isolating = await Uplink.start({ left: "", right: "" }, { flags: ["--vm2vm", "off"] });
  await using access = await Uplink.start({ red: "vlan=10", blue: "vlan=20" }, { tapKeys: "vlan=10" });
  const { network } = host;
  const nics = [
    new Nic(network, "fast", 1),
    new Nic(network, "plain", 2),
    new Nic(isolating.network, "left", 3),
    new Nic(isolating.network, "right", 4),
    new Nic(access.network, "red", 5),
    new Nic(access.network, "blue", 6),
  ];
  const [fast, plain, left, right, red, blue] = nics;
  await using _guest = await bootWith("stable", nics);

  await t.step("pings are answered both ways", async () => {
    await fast.pings(host.ipv4, "-s 1472");
    await host.pings(fast.ipv4, "-s 1472");
  });

  await t.step("large segments pass whole both ways", async () => {
    const ports = await network.carried(async () => {
      await fast.sends(host, 16);
      await host.sends(fast, 16);
    });
    assertPassedThrough(ports.fast, ports.tap0, 16);
    assertPassedThrough(ports.tap0, ports.fast, 16);
  });

  await t.step("the host's segments and checksums are finished for a guest without offloads", async () => {
    const ports = await network.carried(() => host.sends(plain, 8));
    assertCut(ports.tap0, ports.plain, 8);
    await host.sendsDatagram(plain, 1001);
  });

  await t.step("with --vm2vm off, guests reach the uplink and not each other", async () => {
    await left.pings(isolating.ipv4);
    await right.pings(isolating.ipv4);
    await left.cannotPing(right.ipv4);
    assert.equal(await right.run(`grep -c ${left.mac} /proc/net/arp || true`), "0");
    await left.run(`/usr/bin/ip neighbour replace ${right.ipv4} lladdr ${right.mac} dev eth0`);
    await left.cannotPing(right.ipv4);
    assert.equal((await right.statistics("Icmp")).InEchos, 0);
    await isolating.network.stop();
  });

  await t.step("an uplink in a VLAN serves only that VLAN", async () => {
    await red.pings(access.ipv4);
    await red.sends(access, 2);
    await access.sends(red, 2);
    await blue.cannotPing(access.ipv4);
    assert.equal(await access.run(`grep -c ${blue.mac} /proc/net/arp || true`), "0");
    assert.equal((await access.network.counters()).blue.framesOut, 0);
    await access.network.stop();
  });

  await t.step("a guest that takes another's configured address gets none of its traffic, and is logged", async () => {
    await fast.run(`/usr/bin/ip link set eth0 address ${plain.mac}`);
    await fast.cannotPing(host.ipv4);
    await host.pings(plain.ipv4);
    await fast.run(`/usr/bin/ip link set eth0 address ${fast.mac}`);
    assert.equal(network.complaints().length, 1);
    assert.match(network.complaints()[0], /fast: Dropped a frame whose source was another port's mac=/);
  });

  await t.step("guests carry on when the interface is deleted", async () => {
    await host.run("ip link delete tap0");
    await network.process.until("its complaint", () => network.complaints().length > 1);
    await fast.cannotPing(host.ipv4);
    await fast.pings(plain.ipv4);
    const ports = await network.counters();
    assert.deepEqual([ports.tap0.up, ports.fast.up, ports.plain.up], [false, true, true]);
    assert.equal((await network.process.stop()).code, 0);
    assert.equal(network.complaints().length, 2);
    assert.match(network.complaints()[1], /Cannot use the TAP interface tap0: it has been deleted/);
  });
});
