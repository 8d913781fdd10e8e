/** Guests with several NICs. Each NIC has a network namespace to itself, so it stands for a whole host. */
import { Guest } from "../harness/mod.ts";
import { MAKE_DATA, Station } from "./station.ts";

export class Nic extends Station {
  guest;

  /** `device` has more properties for QEMU's device. `number` is the last part of each of its addresses. */
  constructor(network, port, number, { device = "", queuePairs = 1 } = {}) {
    super(number);
    Object.assign(this, { network, port, device, queuePairs });
    this.id = `nic${number}`;
    this.mac = `52:54:00:00:00:${number.toString(16).padStart(2, "0")}`;
  }

  qemuArgs(stack) {
    const { id, mac, queuePairs } = this;
    const reconnect = stack === "stable" ? "reconnect=1" : "reconnect-ms=100";
    const properties = [
      `virtio-net-pci,netdev=${id},mac=${mac},romfile=`,
      queuePairs > 1 && "mq=on",
      // Without KVM, QEMU 7.2 crashes when it sets up MSI-X for a vhost-user NIC.
      stack === "stable" && "vectors=0",
      this.device,
    ];
    return [
      ...["-chardev", `socket,id=${id},path=${this.network.socket(this.port)},${reconnect}`],
      ...["-netdev", `vhost-user,id=${id},chardev=${id},queues=${queuePairs}`],
      ...["-device", properties.filter(Boolean).join(",")],
    ];
  }

  /** Shell text that makes it `eth0` of its namespace. */
  setUp() {
    const ip = `/usr/bin/ip -n ${this.id}`;
    return `
      /usr/bin/ip netns add ${this.id}
      name=$(basename $(dirname $(grep -lx ${this.mac} /sys/class/net/*/address)))
      /usr/bin/ip link set $name netns ${this.id}
      ${ip} -batch - <<END
        link set $name name eth0
        address add ${this.ipv4}/24 dev eth0
        link set eth0 up\nEND
      [ ! -e /proc/net/if_inet6 ] || ${ip} address add ${this.ipv6}/64 dev eth0 nodad`;
  }

  spawn(script) {
    return this.guest.spawn(`/usr/bin/ip netns exec ${this.id} sh -e -o pipefail <<'END_OF_SCRIPT'
${script}
END_OF_SCRIPT`);
  }

  run(script) {
    return this.spawn(script).output();
  }

  /** The feature bits that its driver negotiated. */
  async features() {
    return BigInt(`0b${[...await this.run("cat /sys/class/net/eth0/device/features")].reverse().join("")}`);
  }
}

/** Boots a guest with `nics`, all of them up. */
export async function bootWith(stack, nics, { qemuArgs = [], modules = [], programs = [], ...options } = {}) {
  await using owned = new AsyncDisposableStack();
  const guest = owned.use(
    await Guest.boot({
      stack,
      modules: ["virtio_net", ...modules],
      programs: ["ip", "socat", ...programs],
      qemuArgs: [...qemuArgs, ...nics.flatMap((nic) => nic.qemuArgs(stack))],
      peers: [...new Set(nics.map(({ network }) => network))],
      memoryMiB: 256,
      ...options,
    }),
  );
  for (const nic of nics) nic.guest = guest;
  await guest.run(["mkdir -p /var/run", MAKE_DATA, ...nics.map((nic) => nic.setUp())].join("\n"));
  owned.move();
  return guest;
}

/** Waits for boots that run side by side. If one fails, the others are still ended. */
export async function together(...boots) {
  await using guests = new AsyncDisposableStack();
  const results = await Promise.allSettled(boots);
  for (const { value } of results) guests.use(value);
  for (const { status, reason } of results) if (status === "rejected") throw reason;
  return guests.move();
}
