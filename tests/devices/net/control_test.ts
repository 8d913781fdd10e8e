/** The control queue, the choice of a receive queue, and the state that comes of them. */
import assert from "node:assert/strict";
import { FlowTable, MAX_FLOWS } from "../../../devices/net/flow_table.ts";
import { createFrame } from "../../../devices/net/mod.ts";
import {
  Driver,
  Frontend,
  VHOST_USER_PROTOCOL_F_CONFIG,
  VHOST_USER_PROTOCOL_F_MQ,
  VHOST_USER_PROTOCOL_F_RARP,
  VHOST_USER_PROTOCOL_F_REPLY_ACK,
} from "../../../mod.ts";
import { fromHex, pattern, test, turns, u16, u32, u64, until } from "../../support/mod.ts";
import { LAYOUTS } from "../../support/raw_ring.ts";
import {
  be48,
  BROADCAST,
  CONTROLS,
  CTRL,
  dropsOf,
  F,
  join,
  Lan,
  largeSegment,
  mac,
  packet,
  segmentsOf,
  SENDS_OFFLOADS,
  TAKES_OFFLOADS,
} from "./support/mod.ts";

const ALL = CONTROLS | F.MQ | F.MAC | F.STATUS | TAKES_OFFLOADS;
const PORT = { mac: "52:54:00:00:00:70", queuePairs: 3 };
/** A guest whose front end hands the control queue over. */
const HANDED = { features: ALL, pairs: 3, control: true, port: PORT };
/** What QEMU's own network device accepts, as far as it matters here. */
const QEMU_NETDEV = VHOST_USER_PROTOCOL_F_MQ | VHOST_USER_PROTOCOL_F_RARP | VHOST_USER_PROTOCOL_F_REPLY_ACK;

const PROBES = {
  own: { to: mac(0x70) },
  second: { to: mac(0x71) },
  stranger: { to: mac(0x72) },
  joined: { to: 0x01005e000001 },
  group: { to: 0x01005e000002 },
  broadcast: { to: BROADCAST },
  priority: { tags: [0xe000] },
  vlan5: { tags: [0x2005] },
  vlan6: { tags: [6] },
};
const EVERYTHING = Object.keys(PROBES).join(" ");
const table = (...addresses) => join(u32(addresses.length), ...addresses.map(be48));
const collectAll = (guest) => Array.from({ length: guest.rings.length >> 1 }, (_, pair) => guest.collect(pair));

/** The names of the probes that get from `from` to `to`. They are sent whole and in pieces, which take different paths. */
async function passing(from, to) {
  const frames = Object.values(PROBES).map(from.frame);
  const results = [];
  for (const cuts of [[], [20]]) {
    await from.send(...frames.map((bytes) => ({ bytes, cuts })));
    await turns();
    const arrived = collectAll(to).flat().map(({ bytes }) => bytes.toHex());
    results.push(Object.keys(PROBES).filter((_, i) => arrived.includes(frames[i].toHex())).join(" "));
  }
  assert.equal(results[0], results[1]);
  return results[0];
}

/** The pairs on which 24 flows arrive. */
async function pairsUsed(from, to) {
  await from.send(...Array.from({ length: 24 }, (_, port) => packet({ port, from: from.mac }).bytes));
  await turns();
  const counts = collectAll(to).map(({ length }) => length);
  assert.equal(counts.reduce((sum, count) => sum + count), 24);
  return counts.flatMap((count, pair) => count > 0 ? [pair] : []);
}

/** The offload flags and the segmentation type with which a large segment arrives. */
async function offloadsUsed(from, to) {
  await from.send(largeSegment({ payload: pattern(1100), from: from.mac }));
  await turns();
  return [...collectAll(to).flat()[0].header.subarray(0, 2)];
}

/** Sets filters as Linux does. */
async function setFilters(guest) {
  await guest.set(CTRL.PROMISC, [0]);
  await guest.set(CTRL.ALLMULTI, [0]);
  await guest.set(CTRL.MAC_TABLE_SET, table(PROBES.second.to), table(PROBES.joined.to));
  await guest.set(CTRL.VLAN_ADD, u16(5));
}
const FILTERED = "own second joined broadcast priority vlan5";

/** The same packet the other way. Swapping words leaves its checksums right. */
function replyTo(frame, v6) {
  const reply = frame.slice();
  for (const [at, size] of [[0, 6], v6 ? [22, 16] : [26, 4], [v6 ? 54 : 34, 2]]) {
    reply.set(frame.subarray(at, at + size), at + size);
    reply.set(frame.subarray(at + size, at + 2 * size), at);
  }
  return reply;
}

for (const layout of LAYOUTS) {
  test(`a guest gets every frame until it sets filters, and then what they ask for (${layout})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({}, { ...HANDED, layout });
    assert.equal(await passing(a, b), EVERYTHING);
    await setFilters(b);
    assert.equal(await passing(a, b), FILTERED);
    assert.deepEqual(dropsOf(b.port), { filtered: 6 });
    for (
      const [mode, expected] of [
        ["PROMISC", EVERYTHING],
        ["ALLMULTI", "own second joined group broadcast priority vlan5"],
        ["ALLUNI", "own second stranger joined broadcast priority vlan5"],
        ["NOMULTI", "own second broadcast priority vlan5"],
        ["NOUNI", "joined broadcast priority vlan5"],
        ["NOBCAST", "own second joined"],
      ]
    ) {
      await b.set(CTRL[mode], [1]);
      assert.equal(await passing(a, b), expected, mode);
      await b.set(CTRL[mode], [0]);
    }
    await b.set(CTRL.VLAN_DEL, u16(5));
    await b.set(CTRL.MAC_ADDR_SET, be48(PROBES.stranger.to));
    assert.equal(await passing(a, b), "second stranger joined broadcast priority");
    assert.deepEqual([await b.frontend.readConfig(0, 6), lan.errors], [fromHex("525400000072"), []]);
  });

  test(`after a restart of the back end nothing is lost, whatever the guest had set (${layout})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({ features: SENDS_OFFLOADS }, { ...HANDED, layout });
    await setFilters(b);
    await b.set(CTRL.MAC_ADDR_SET, be48(PROBES.stranger.to));
    await b.set(CTRL.GUEST_OFFLOADS_SET, u64(0));
    // After a kill, a front end finds a split ring's position in the ring. It cannot know a packed ring's.
    await b.connect(b.port.path, { bases: layout === "split" ? b.rings.map(({ used }) => used.length) : [] });
    assert.deepEqual([await passing(a, b), await pairsUsed(a, b), await offloadsUsed(a, b)], [EVERYTHING, [0], [0, 0]]);
    // The guest does not repeat its address or its earlier VLANs.
    await b.set(CTRL.PROMISC, [0]);
    await b.set(CTRL.MAC_TABLE_SET, table(), table(PROBES.joined.to));
    await b.set(CTRL.VLAN_ADD, u16(6));
    assert.equal(await passing(a, b), EVERYTHING.replace(" group", ""));
    await b.send({ bytes: b.frame(), pair: 1 });
    assert.deepEqual(await pairsUsed(a, b), [0, 1]);
  });
}

test("an address that the device cannot know, or a table that is too long, lets that kind of frame pass", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({}, { ...HANDED, features: ALL & ~F.MAC, port: { queuePairs: 3 } });
  await setFilters(b);
  assert.equal(await passing(a, b), "own second stranger joined broadcast priority vlan5");
  await b.set(CTRL.MAC_ADDR_SET, be48(PROBES.own.to));
  const addresses = (count) => table(...Array.from({ length: count }, (_, i) => mac(0x1000 + i)));
  await b.set(CTRL.MAC_TABLE_SET, addresses(1024), addresses(1025));
  assert.equal(await passing(a, b), "own joined group broadcast priority vlan5");
  await b.set(CTRL.MAC_TABLE_SET, addresses(1025), addresses(1024));
  assert.equal(await passing(a, b), "own second stranger broadcast priority vlan5");
});

test("the VLAN filter sees a frame as the guest would, and works without the other filters", async () => {
  await using lan = new Lan();
  const [a, access, trunk] = await lan.guests(
    {},
    { ...HANDED, port: { ...PORT, vlan: 6 } },
    { features: F.CTRL_VQ | F.CTRL_VLAN, control: true },
  );
  await setFilters(access);
  await trunk.set(CTRL.VLAN_ADD, u16(5));
  await a.send(a.frame({ tags: [5] }), a.frame({ tags: [6] }));
  await access.expect(a.frame());
  await trunk.expect(a.frame({ tags: [5] }));
});

test("a front end that keeps the control queue may accept its features, and every frame and pair stays in use", async () => {
  for (const protocolFeatures of [QEMU_NETDEV, VHOST_USER_PROTOCOL_F_REPLY_ACK]) {
    await using lan = new Lan();
    const kept = { ...HANDED, control: false, pairs: 2, frontend: { protocolFeatures } };
    const [a, b] = await lan.guests({ features: SENDS_OFFLOADS }, kept);
    // Ring 2 has buffers, and for a while it is the last.
    const bases = await b.stop();
    for (const index of bases.keys()) await b.startQueue(index, bases[index]).then(() => turns());
    assert.deepEqual([await passing(a, b), await pairsUsed(a, b)], [EVERYTHING, [0, 1]]);
    assert.deepEqual([await offloadsUsed(a, b), lan.errors], [[1, 1], []]);
  }
});

test("the control queue is number 2 without MQ, and with it follows the pairs that the driver knows of", async () => {
  for (const [features, pairs, queuePairs] of [
    [CONTROLS, 1, 1],
    [CONTROLS, 1, 16],
    [ALL, 16, 16],
    [ALL, 1, 16],
    [ALL, 2, 3],
  ]) {
    await using lan = new Lan();
    const port = { queuePairs, enableFeatures: F.CTRL_VQ };
    const [a, b] = await lan.guests({}, { features, pairs, control: true, port, buffers: 32 });
    await b.set(CTRL.PROMISC, [0]);
    assert.deepEqual([await pairsUsed(a, b), lan.errors], [[0], []]);
  }
});

test("frames go to one pair until the driver asks for more, and only with MQ", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({}, HANDED);
  assert.deepEqual(await pairsUsed(a, b), [0]);
  for (const pairs of [[0, 1, 2], [0, 1], [0]]) {
    await b.set(CTRL.VQ_PAIRS_SET, u16(pairs.length));
    assert.deepEqual(await pairsUsed(a, b), pairs);
  }
  assert.deepEqual(await pairsUsed(a, await lan.guest({ pairs: 3 })), [0]);
});

test("QEMU's network device is told a count of pairs, and others a count of queues that has room for control", async () => {
  await using lan = new Lan();
  for (
    const [queuePairs, queues, shownPairs] of [[1, 2, 1], [2, 5, 2], [16, 33, 16], [127, 255, 127], [128, 256, 127]]
  ) {
    using qemu = await Frontend.connect(lan.port({ queuePairs }).path, { protocolFeatures: QEMU_NETDEV });
    using other = await Frontend.connect(lan.port({ queuePairs }).path);
    assert.deepEqual([qemu.queueCount, other.queueCount], [queuePairs, queues]);
    assert.deepEqual(await other.readConfig(0, 12), join(new Uint8Array(6), u16(1, shownPairs, 1500)));
  }
});

test("the built-in driver can accept everything, start every queue, and use the last for control", async () => {
  await using lan = new Lan();
  const port = lan.port();
  await using driver = await Driver.attach(port.path, { features: 2n ** 24n - 1n });
  assert.deepEqual(await driver.queues[32].request([Uint8Array.from(CTRL.VQ_PAIRS_SET), u16(16)], 1), Uint8Array.of(0));
  assert.deepEqual([driver.queues.length, port.up], [33, true]);
});

test("offloads that the driver switches off are done in software, until it switches them on", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({ features: SENDS_OFFLOADS }, HANDED);
  assert.deepEqual(await offloadsUsed(a, b), [1, 1]);
  await b.set(CTRL.GUEST_OFFLOADS_SET, u64(0));
  await a.send(largeSegment({ payload: pattern(1100) }));
  await b.expect(...segmentsOf({ payload: pattern(1100) }));
  await b.set(CTRL.GUEST_OFFLOADS_SET, u64(TAKES_OFFLOADS));
  assert.deepEqual(await offloadsUsed(a, b), [1, 1]);
});

test("onFixedOffloads is called once, for a guest with receive offloads behind QEMU's network device", async () => {
  await using lan = new Lan();
  for (
    const [features, protocolFeatures, expected] of [
      [F.GUEST_CSUM, QEMU_NETDEV, 1],
      [F.CSUM, QEMU_NETDEV, 0],
      [F.GUEST_CSUM, QEMU_NETDEV | VHOST_USER_PROTOCOL_F_CONFIG, 0],
    ]
  ) {
    let calls = 0;
    const guest = await lan.guest({
      features,
      frontend: { protocolFeatures },
      port: { onFixedOffloads: () => calls++ },
    });
    await guest.start(await guest.stop());
    assert.equal(calls, expected);
  }
});

test("a wrong command is refused with its cause, and changes nothing", async () => {
  await using lan = new Lan();
  const features = ALL & ~F.CTRL_RX_EXTRA & ~F.GUEST_TSO6;
  const [a, b] = await lan.guests({ features: SENDS_OFFLOADS }, { ...HANDED, features });
  await setFilters(b);
  for (
    const [parts, cause] of [
      [[], /a control command: /],
      [[[0]], /a control command: /],
      [[[6, 0]], /command 0 of class 6 is unknown/],
      [[[4, 1], u16(1)], /command 1 of class 4 is unknown/],
      [[CTRL.PROMISC], /CTRL_RX_PROMISC: /],
      [[CTRL.NOBCAST, [1]], /CTRL_RX_NOBCAST: its feature was not negotiated/],
      [[CTRL.MAC_ADDR_SET, pattern(5)], /MAC_ADDR_SET: /],
      [[CTRL.MAC_TABLE_SET, table(), u32(2 ** 32 - 1)], /ends inside a table of 4294967295/],
      [[CTRL.VLAN_ADD, u16(4096)], /VLAN 4096 is not from 0 to 4095/],
      [[CTRL.VQ_PAIRS_SET, u16(0)], /pairs 0 is not from 1 to 3/],
      [[CTRL.VQ_PAIRS_SET, u16(4)], /pairs 4 is not from 1 to 3/],
      [[CTRL.GUEST_OFFLOADS_SET, u64(F.GUEST_CSUM | F.GUEST_TSO6)], /offload that was not negotiated/],
    ]
  ) {
    assert.equal(await b.command(...parts), 1);
    assert.match(lan.errors.pop(), cause);
  }
  assert.deepEqual([await passing(a, b), await pairsUsed(a, b), await offloadsUsed(a, b)], [FILTERED, [0], [1, 1]]);
});

test("settings outlast a pause, and a reset clears them", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({}, HANDED);
  await setFilters(b);
  await b.set(CTRL.VQ_PAIRS_SET, u16(2));
  await b.start(await b.stop());
  assert.deepEqual([await passing(a, b), await pairsUsed(a, b)], [FILTERED, [0, 1]]);
  await b.set(CTRL.MAC_ADDR_SET, be48(mac(9)));
  await b.frontend.reset();
  assert.deepEqual(await b.frontend.readConfig(0, 6), fromHex("525400000070"));
  b.forgetRings();
  await b.start();
  for (const pair of [0, 1, 2]) b.post(128, 1600, pair);
  assert.deepEqual([await passing(a, b), await pairsUsed(a, b)], [EVERYTHING, [0]]);
});

test("settings move with the device's state, and the guest is then asked to announce itself", async () => {
  await using lan = new Lan();
  let notices = 0;
  const frontend = { onConfigChange: () => void notices++ };
  const [a, b] = await lan.guests({ features: SENDS_OFFLOADS }, { ...HANDED, frontend });
  await setFilters(b);
  await b.set(CTRL.VQ_PAIRS_SET, u16(2));
  await b.set(CTRL.GUEST_OFFLOADS_SET, u64(F.GUEST_CSUM));
  const bases = await b.stop();
  const state = await b.frontend.saveState();
  await b.port.shutdown();
  await b.connect(lan.port(PORT).path, { bases, state });
  assert.deepEqual([await passing(a, b), await pairsUsed(a, b), await offloadsUsed(a, b)], [FILTERED, [0, 1], [0, 0]]);
  await until(() => notices === 1);
  assert.deepEqual(await b.frontend.readConfig(6, 2), u16(3));
  await b.set(CTRL.ANNOUNCE_ACK);
  assert.deepEqual(await b.frontend.readConfig(6, 2), u16(1));
});

test("version 1 of the state loads whole, and anything else is refused", async () => {
  await using lan = new Lan();
  using frontend = await Frontend.connect(lan.port(PORT).path);
  const version1 = (text) => join([1], new TextEncoder().encode(text));
  const state = version1(
    "{\"promisc\":false,\"pairs\":3,\"offloads\":2,\"mac\":7,\"unicast\":[8],\"multicast\":[],\"vlans\":[4095]}",
  );
  await frontend.loadState(state);
  for (
    const [wrong, cause] of [
      [new Uint8Array(), /version is missing/],
      [Uint8Array.of(2, 123, 125), /version is 2, not 1/],
      [version1("{\"pairs\":"), /JSON/],
      [version1("{\"pairs\":4}"), /"pairs"/],
      [version1("{\"vlans\":[4096]}"), /"vlans"/],
      [version1("{\"colour\":1}"), /"colour"/],
    ]
  ) {
    await assert.rejects(frontend.loadState(wrong));
    assert.match(lan.errors.pop(), cause);
  }
  assert.deepEqual(await frontend.saveState(), state);
});

for (const v6 of [false, true]) {
  test(`a flow's replies go to the pair that the guest last sent it on (IPv${v6 ? 6 : 4})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({}, HANDED);
    await b.set(CTRL.VQ_PAIRS_SET, u16(3));
    const flows = Array.from(
      { length: 12 },
      (_, i) => packet({ v6, udp: i > 5, port: i, from: b.mac, to: a.mac }).bytes,
    );
    const replies = flows.map((frame) => replyTo(frame, v6));
    for (const shift of [0, 1]) {
      await b.send(...flows.map((bytes, i) => ({ bytes, pair: (i + shift) % 3, cuts: shift ? [30] : [] })));
      await a.send(...replies);
      await turns();
      assert.deepEqual(
        collectAll(b).map((frames) => frames.map(({ bytes }) => bytes)),
        [0, 1, 2].map((pair) => replies.filter((_, i) => (i + shift) % 3 === pair)),
      );
    }
    await b.set(CTRL.VQ_PAIRS_SET, u16(2));
    await a.send(...replies);
    await turns();
    const [first, second, third] = collectAll(b).map(({ length }) => length);
    assert.deepEqual([first + second, third], [12, 0]);
  });
}

test("the table of flows keeps the latest, and forgets the earliest", () => {
  const flows = new FlowTable();
  const queues = Array.from({ length: 16 }, (_, pair) => ({ index: 2 * pair }));
  const template = packet({}).bytes;
  const frames = Array.from(
    { length: 4 * MAX_FLOWS },
    (_, port) => join(template.subarray(0, 34), u16(port), template.subarray(36)),
  );
  flows.learn(frames.map(createFrame), 5);
  const steered = (some) =>
    some.filter((frame) => flows.choose(queues, createFrame(replyTo(frame))) === queues[5]).length;
  assert.equal(steered(frames.slice(-200)), 200);
  // One in 16 goes there by its hash.
  assert.ok(steered(frames.slice(0, 200)) < 30);
  flows.clear();
  assert.ok(steered(frames.slice(-200)) < 30);
});
