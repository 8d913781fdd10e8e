import assert from "node:assert/strict";
import { testOn } from "./harness/mod.ts";
import { bootWith, Nic, together } from "./net/machine.ts";
import { Switch } from "./net/switch.ts";

/** Gives `nic` an interface on top of `parent` that tags its frames. */
function addTagged(nic, parent, vlan, address) {
  const name = `${parent}.${vlan}`;
  return nic.run(`
    /usr/bin/ip link add link ${parent} name ${name} type vlan id ${vlan}
    ${address ? `/usr/bin/ip address add ${address} dev ${name}` : ""}
    /usr/bin/ip link set ${name} up`);
}

await testOn("stable", "VLANs keep guests apart", async (t) => {
  const ports = { red: "vlan=10", otherRed: "vlan=10,disable=offloads", blue: "vlan=20", rogue: "vlan=10", trunk: "" };
  await using network = await Switch.start(ports, { capture: true });
  const [red, otherRed, blue, rogue, trunk] = Object.keys(ports).map((port, i) => new Nic(network, port, i + 1));
  // Without IPv6 a guest sends nothing unasked, so counts are exact.
  const options = { modules: ["8021q"], kernelArgs: ["ipv6.disable=1"] };
  await using _guests = await together(
    bootWith("stable", [red, rogue, trunk], options),
    bootWith("stable", [otherRed, blue], options),
  );

  await t.step("guests of one VLAN reach each other", async () => {
    await red.pings(otherRed.ipv4);
    await red.sends(otherRed, 2);
  });

  await t.step("a guest of another VLAN gets no frame, even one for its address", async () => {
    await red.run(`arp -s ${blue.ipv4} ${blue.mac}`);
    await red.cannotPing(blue.ipv4);
    await otherRed.cannotPing(blue.ipv4);
    const { blue: port } = await network.counters();
    assert.deepEqual([port.up, port.framesOut], [true, 0]);
  });

  await t.step("a guest that tags its own frames, once or twice, gets nowhere", async () => {
    await rogue.run(`/usr/bin/ip address flush dev eth0`);
    await addTagged(rogue, "eth0", 20, `${rogue.ipv4}/24`);
    await rogue.run(`arp -s ${blue.ipv4} ${blue.mac}`);
    await rogue.cannotPing(blue.ipv4);
    await rogue.run(`/usr/bin/ip link delete eth0.20`);
    await addTagged(rogue, "eth0", 10);
    await addTagged(rogue, "eth0.10", 20, `${rogue.ipv4}/24`);
    await rogue.run(`arp -s ${blue.ipv4} ${blue.mac}`);
    await rogue.cannotPing(blue.ipv4);
    const counters = await network.counters();
    assert.deepEqual([counters.rogue.framesIn, counters.rogue.drops.vlan, counters.blue.framesOut], [2, 2, 0]);
  });

  await t.step("a guest on a trunk reaches both VLANs", async () => {
    await trunk.run(`/usr/bin/ip address flush dev eth0`);
    await addTagged(trunk, "eth0", 10, `${trunk.ipv4}/24`);
    await addTagged(trunk, "eth0", 20, `${trunk.ipv4} peer ${blue.ipv4}`);
    await trunk.pings(otherRed.ipv4, "-s 1472");
    await trunk.pings(blue.ipv4, "-s 1472");
    // A tag moves the headers that the offload fields point to.
    await trunk.sends(otherRed, 2);
    await trunk.sends(blue, 2);
    await blue.sends(trunk, 2);
  });

  await t.step("tcpdump shows the pings in the capture, with their VLAN", async () => {
    await network.stop(/rogue: Dropped a frame .* Without vlan=/);
    for (const [vlan, from, to] of [[10, red, otherRed], [20, trunk, blue]]) {
      const lines = await network.captured(`vlan ${vlan} and icmp and host ${from.ipv4} and host ${to.ipv4}`);
      assert.deepEqual(
        lines.map((line) => line.match(/^(\S+) > (\S+),.* ICMP echo (\w+), id \d+, seq (\d+)/)?.slice(1).join(" ")),
        [0, 1, 2].flatMap((seq) => [`${from.mac} ${to.mac} request ${seq}`, `${to.mac} ${from.mac} reply ${seq}`]),
      );
    }
    assert.deepEqual(await network.captured(`ether src ${rogue.mac}`), []);
  });
});
