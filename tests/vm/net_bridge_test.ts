/** The switch and a Linux bridge get the same seeded frames, and must send the same bytes out of the same ports. */
import assert from "node:assert/strict";
import { openTapFd } from "../../ffi/kernel/tap.ts";
import { BROADCAST, ethernet, F, join, Lan, mac, netHeader } from "../devices/net/support/mod.ts";
import { seeded, until } from "../support/mod.ts";
import { ip, testsInNamespace } from "./net/namespace.ts";

const FRAMES = 3000;
const PORTS = [0, 1, 2];
const HEADER = 12;
const LINK_LOCAL = 0x0180c2000000;
const C_TAG = 0x8100;
const S_TAG = 0x88a8;
const TAGS = [
  ...[[], [], [], [], [10], [20], [0xe00a], [0], [0xa000], [0xfff], [10, 20], [0, 20], [10, 20, 30]],
  ...[[[S_TAG, 10]], [[S_TAG, 10], 20], [[S_TAG, 10], [S_TAG, 20]], [10, [S_TAG, 20]], [[S_TAG, 10], 20, 30]],
  ...[[[0x9100, 10]], [[0x9100, 10], 20]],
];
/** IPv4, ARP, IPv6, MAC control, slow protocols, EAPOL, LLDP, an experimental type, and lengths of 802.3. */
const TYPES = [0x0800, 0x0806, 0x86dd, 0x8808, 0x8809, 0x888e, 0x88cc, 0x88b5, 0xffff, 0, 46, 1500];
const GROUPS = [BROADCAST, 0x01005e000001, 0x01005e7f0001, 0x333300000001, 0x01000ccccccc, LINK_LOCAL + 0x100];

const isRunt = (length, tags) => length < 14 + 4 * tags.length + 2;

/** The rows of "Differences from a Linux bridge" in docs/net.md in which only one of the two forwards a frame. */
const DIFFERENCES = {
  "A packet of up to 4 bytes over the MTU": {
    forwarder: "bridge",
    applies({ bytes, tags }, mtu) {
      const types = tags.map((tag) => tag[0] ?? C_TAG);
      const over = bytes.length - 14 - 4 * Math.min(types[0] === 0x9100 ? 1 : 2, tags.length) - mtu;
      return over > 0 && over <= 4;
    },
  },
  "A frame that is cut off in its tags or within 2 bytes of them": {
    forwarder: "switch",
    applies: ({ bytes, tags }) => tags.length > 0 && isRunt(bytes.length, tags),
  },
};

function randomFrame(random, mtu) {
  const pick = (list) => list[random(list.length)];
  const tags = pick(TAGS);
  // The bridge has one table for all VLANs, so each VLAN has its own stations. They send from any port.
  const vlan = typeof tags[0] === "number" ? tags[0] & 0xfff : 0;
  const station = () => mac(vlan * 256 + 1 + random(6));
  const to = pick([
    station,
    station,
    station,
    () => pick(GROUPS),
    () => LINK_LOCAL + random(18),
    () => pick([0, mac(99)]),
  ])();
  const size = pick([() => random(64), () => random(mtu), () => mtu - 13 + random(26), () => mtu])();
  const body = Uint8Array.from({ length: size }, () => random(256));
  const length = Math.min(14 + 4 * tags.length + size, random(10) === 0 ? random(26) : Infinity);
  // Only one of the two learns from a runt, a frame that is too long or a pause frame, so nobody looks for their senders.
  const teaches = !isRunt(length, tags) && length <= mtu + 14 && to !== LINK_LOCAL + 1;
  const from = random(12) === 0 ? pick([0, ...GROUPS]) : teaches ? station() : mac(98);
  return { port: pick(PORTS), tags, bytes: ethernet({ to, from, tags, type: pick(TYPES), body }).slice(0, length) };
}

/** Returns a function that sends a frame in at one port, and gives what comes out of each. */
async function linuxBridge(owner, mtu) {
  const name = `br${mtu}`;
  await ip(`link add ${name} up type bridge mcast_snooping 0`);
  const taps = PORTS.map((port) => owner.use(openTapFd(`${name}p${port}`, HEADER)));
  for (const port of PORTS) await ip(`link set ${name}p${port} mtu ${mtu} master ${name} up`);
  await until(async () => (await ip(`-details link show master ${name}`)).match(/state forwarding/g)?.length === 3);
  const buffer = new Uint8Array(2 ** 16);
  // This follows each frame, so once it has come out, that frame has too or never will.
  const marker = ethernet({ from: mac(97) });
  return async ({ port, bytes }) => {
    // A TAP interface refuses less than an Ethernet header.
    if (bytes.length >= 14) taps[port].write(join(netHeader(), bytes));
    taps[port].write(join(netHeader(), marker));
    const outputs = PORTS.map(() => []);
    const isOver = (index) => {
      for (let count; (count = taps[index].read(buffer));) outputs[index].push(buffer.subarray(HEADER, count).toHex());
      return index === port || outputs[index].at(-1) === marker.toHex();
    };
    await until(() => PORTS.every(isOver));
    return outputs.map((frames, index) => index === port ? frames : frames.slice(0, -1));
  };
}

/** The same for the switch, whose guests each take another way through it. */
async function ourSwitch(lan, mtu) {
  const options = { port: { mtu }, size: 64, buffers: 16, room: mtu + 64 };
  const guests = await lan.guests(options, { ...options, layout: "packed" }, { ...options, features: F.MRG_RXBUF });
  return async ({ port, bytes }) => {
    await guests[port].send({ bytes, cuts: port === 2 && bytes.length > 8 ? [HEADER + 8] : [] });
    // A frame is in its receiver's ring by the end of the turn in which it was sent.
    await guests[port].frontend.getStatus();
    return guests.map((guest) => {
      const frames = guest.collect();
      guest.post(frames.length, options.room);
      return frames.map(({ bytes }) => bytes.toHex());
    });
  };
}

await testsInNamespace("the switch forwards what a Linux bridge does", import.meta.url, () => {
  for (const mtu of [68, 1500, 9000]) {
    Deno.test(`with an MTU of ${mtu}`, async () => {
      await using lan = new Lan();
      const forward = { bridge: await linuxBridge(lan, mtu), switch: await ourSwitch(lan, mtu) };
      const random = seeded(mtu);
      const seen = new Set();
      for (let i = 0; i < FRAMES; i++) {
        const frame = randomFrame(random, mtu);
        const out = { bridge: await forward.bridge(frame), switch: await forward.switch(frame) };
        const what = `frame ${i} of ${frame.bytes.length} bytes at port ${frame.port}: ${
          frame.bytes.slice(0, 26).toHex()
        }`;
        const [difference] =
          Object.entries(DIFFERENCES).find(([, { forwarder, applies }]) =>
            applies(frame, mtu) && out[forwarder].flat().length > 0
            && out[forwarder === "bridge" ? "switch" : "bridge"].flat().length === 0
          ) ?? [];
        if (!difference) {
          assert.deepEqual(out.switch, out.bridge, `${what} ${Deno.inspect(out, { strAbbreviateSize: 52 })}`);
        }
        seen.add(difference ?? ["dropped", "forwarded", "flooded"][out.bridge.flat().length]);
      }
      assert.deepEqual(seen, new Set(["dropped", "forwarded", "flooded", ...Object.keys(DIFFERENCES)]));
      assert.deepEqual(lan.errors, []);
    });
  }

  Deno.test("the manual gives each difference", () => {
    const page = Deno.readTextFileSync(new URL("../../docs/net.md", import.meta.url));
    for (const difference of Object.keys(DIFFERENCES)) assert.ok(page.includes(`| ${difference} `), difference);
  });
});
