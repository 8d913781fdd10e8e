/** Linux's driver behind monitors that hand the control queue over: QEMU's generic device, and User-mode Linux. */
import assert from "node:assert/strict";
import { VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { CONTROLS, F } from "../devices/net/support/guest.ts";
import { STACKS, stepUnless, testOn, UmlGuest } from "./harness/mod.ts";
import { bootWith, Nic, together } from "./net/machine.ts";
import { assertCut, assertPassedThrough, MAKE_DATA, Station } from "./net/station.ts";
import { Switch } from "./net/switch.ts";
import { xdpPassObject } from "./net/xdp.ts";

/** Linux has no use for CTRL_RX_EXTRA. */
const LINUX_CONTROLS = CONTROLS & ~F.CTRL_RX_EXTRA | F.MQ;
const ATTACH_XDP = "/usr/bin/ip link set eth0 xdpdrv object /pass.o section xdp";

class GenericNic extends Nic {
  qemuArgs() {
    const device =
      `vhost-user-test-device-pci,chardev=${this.id},virtio-id=1,config_size=12,vq_size=256,${this.device}`;
    return ["-chardev", `socket,id=${this.id},path=${this.network.socket(this.port)}`, "-device", device];
  }
}

class UmlStation extends Station {
  async boot(network, port) {
    const devices = [[network.socket(port), 1]];
    this.guest = await UmlGuest.boot({ devices, modules: ["virtio_net"], programs: ["socat"], peers: [network] });
    return this.guest;
  }

  run(script) {
    return this.guest.run(script);
  }
}

for (const kernelOf of STACKS) {
  await testOn(
    "sid",
    `a ${kernelOf} guest uses the control queue of QEMU's generic device`,
    (t) => useControlQueue(t, kernelOf),
  );
}

async function useControlQueue(t, kernelOf) {
  await using network = await Switch.start({
    full: "mac=52:54:00:00:00:01",
    single: "mac=52:54:00:00:00:02",
    netdev: "",
    bare: "mac=52:54:00:00:00:05,queue-pairs=1",
    plain: "disable=guest-csum",
  });
  const full = new GenericNic(network, "full", 1, { device: "num_vqs=33" });
  const single = new GenericNic(network, "single", 2, { device: "num_vqs=3" });
  const netdev = new Nic(network, "netdev", 3);
  const plain = new Nic(network, "plain", 4);
  const bare = new GenericNic(network, "bare", 5, { device: "num_vqs=2" });
  await using guest = await bootWith("sid", [full, single, netdev, plain, bare], {
    kernelOf,
    qemuArgs: ["-smp", "2"],
    modules: ["8021q"],
    programs: ["ethtool"],
    files: { "/pass.o": xdpPassObject() },
    memoryMiB: 512,
  });
  const filtered = async () => (await network.counters()).full.drops.filtered ?? 0;

  await t.step("the driver has the control features, and the pairs that QEMU has room for", async () => {
    for (const [nic, pairs] of [[full, 16], [single, 1]]) {
      assert.equal(await nic.features() & LINUX_CONTROLS, LINUX_CONTROLS);
      assert.match(await nic.run("ethtool -l eth0"), new RegExp(`maximums:[^]*?Combined:\\s+${pairs}\n[^]*Current`));
    }
  });

  await t.step("a port with one pair works on a device that has only two rings", async () => {
    assert.equal(await bare.features() & LINUX_CONTROLS, 0n);
    await bare.pings(single.ipv4);
  });

  await t.step("TCP passes both ways in large segments", async () => {
    const ports = await network.carried(() => Promise.all([full.sends(single, 2), single.sends(full, 2)]));
    assertPassedThrough(ports.full, ports.single, 2);
    assertPassedThrough(ports.single, ports.full, 2);
  });

  const noCounts = kernelOf === "sid" ? "its ethtool has no bytes for each queue" : undefined;
  await stepUnless(
    noCounts,
    t,
    "replies come on the pair that the guest sent on, of those that it has asked for",
    async () => {
      /** The receive queues that bring the answers to large pings from one CPU. Linux gives each CPU its own pair. */
      async function answeringQueues(cpu) {
        const bytes = async () =>
          (await full.run("ethtool -S eth0")).match(/(?<=rx_queue_\d+_bytes: )\d+/g).map(Number);
        const before = await bytes();
        await full.run(`taskset ${1 << cpu} ping -A -c 10 -W 30 -s 1400 ${single.ipv4}`);
        return (await bytes()).flatMap((count, queue) => count - before[queue] >= 14000 ? [queue] : []);
      }
      assert.deepEqual([await answeringQueues(0), await answeringQueues(1)], [[0], [1]]);
      await full.run("ethtool -L eth0 combined 1");
      assert.deepEqual(await answeringQueues(1), [0]);
    },
  );

  await t.step("a VLAN passes once the guest has added it", async () => {
    const add = (nic, host) =>
      nic.run(`/usr/bin/ip link add link eth0 name v5 up type vlan id 5; ip address add 10.0.5.${host}/24 dev v5`);
    await add(netdev, 3);
    const before = await filtered();
    await netdev.cannotPing("10.0.5.1");
    assert.ok(await filtered() > before);
    await add(full, 1);
    await netdev.run("/usr/bin/ip neighbour flush dev v5");
    await netdev.pings("10.0.5.1");
  });

  await t.step("frames for another address pass only in promiscuous mode, or once it is the guest's", async () => {
    const address = "52:54:00:00:00:99";
    const point = (nic) => nic.run(`/usr/bin/ip neighbour replace ${full.ipv4} lladdr ${address} dev eth0`);
    await point(netdev);
    const captured = () => full.run("cat /sys/class/net/eth0/statistics/rx_bytes").then(Number);
    const arrives = async () => {
      const before = await captured();
      await netdev.run(`ping -c 20 -i 0.02 -W 1 -s 1400 ${full.ipv4} || true`);
      return await captured() - before >= 20 * 1400;
    };
    assert.equal(await arrives(), false);
    await full.run("ip link set eth0 promisc on");
    assert.equal(await arrives(), true);
    await full.run(`ip link set eth0 promisc off; ip link set eth0 address ${address}`);
    assert.equal(await arrives(), true);
    await full.run(`ip link set eth0 address ${full.mac}`);
    await netdev.run(`/usr/bin/ip neighbour delete ${full.ipv4} dev eth0`);
    // Its ARP requests have spread the other address, and TCP would wait 15 s for that entry to expire.
    await single.run("/usr/bin/ip neighbour flush dev eth0");
  });

  await t.step("TCP reaches a guest that has an XDP program, and is in large segments again without it", async () => {
    await full.run(ATTACH_XDP);
    let ports = await network.carried(() => single.sends(full, 2));
    assertCut(ports.single, ports.full, 2);
    await full.run("/usr/bin/ip link set eth0 xdpdrv off");
    ports = await network.carried(() => single.sends(full, 2));
    assertPassedThrough(ports.single, ports.full, 2);
  });

  await t.step("QEMU's own device hides XDP from the switch, and works with guest-csum disabled", async () => {
    for (const nic of [netdev, plain]) await nic.run(ATTACH_XDP);
    await single.sends(plain, 1);
    await single.pings(netdev.ipv4);
    // A port that is closed answers a SYN at once, if the SYN gets there.
    const connect = (nic) => single.run(`socat -u /dev/null TCP4:${nic.ipv4}:9,connect-timeout=2 2>&1 || true`);
    assert.match(await connect(plain), /refused/);
    assert.match(await connect(netdev), /timed out/);
    assert.deepEqual(network.process.stderr.match(/\w+(?=: .*XDP.*disable=guest-csum)/g), ["netdev"]);
  });

  await t.step("the settings outlast a pause", async () => {
    await full.run(ATTACH_XDP);
    await guest.pause();
    await guest.resume();
    const ports = await network.carried(() => single.sends(full, 1));
    assertCut(ports.single, ports.full, 1);
  });

  assert.equal(await guest.run("dmesg | grep -iE 'not a head|bad gso|TX timeout|virtio.*fail' || true"), "");
  await network.stop();
}

Deno.test("two User-mode Linux guests exchange traffic through a switch with default settings", async () => {
  await using network = await Switch.start({ a: "", b: "" });
  const [a, b] = [new UmlStation(1), new UmlStation(2)];
  await using _guests = await together(a.boot(network, "a"), b.boot(network, "b"));
  for (const station of [a, b]) {
    await station.run(`${MAKE_DATA}; ip address add ${station.ipv4}/24 dev eth0; ip link set eth0 up`);
    const bits = await station.run("cat /sys/class/net/eth0/device/features");
    const expected = LINUX_CONTROLS | VIRTIO_F_RING_PACKED;
    assert.equal(BigInt(`0b${[...bits].reverse().join("")}`) & expected, expected);
  }
  await a.pings(b.ipv4, "-s 1472");
  const ports = await network.carried(() => Promise.all([a.sends(b, 8), b.sends(a, 8)]));
  assertPassedThrough(ports.a, ports.b, 8);
  assertPassedThrough(ports.b, ports.a, 8);

  // The driver resets the device and starts afresh.
  await a.run(`for action in unbind bind; do echo virtio0 >/sys/bus/virtio/drivers/virtio_net/$action; done
    ip address add ${a.ipv4}/24 dev eth0; ip link set eth0 up`);
  await a.sends(b, 1);
  await network.stop();
});
