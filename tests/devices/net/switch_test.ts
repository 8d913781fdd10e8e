/** Where frames go: learning, flooding and VLANs. */
import assert from "node:assert/strict";
import { MacTable } from "../../../devices/net/mac_table.ts";
import { pattern, test, turns, until } from "../../support/mod.ts";
import {
  BROADCAST,
  dropsOf,
  ethernet,
  introduce,
  Lan,
  largeSegment,
  mac,
  segmentsOf,
  SENDS_OFFLOADS,
} from "./support/mod.ts";

/** Sends a frame, and returns the indices of the guests that get it. */
async function reach(sender, frame, guests) {
  await sender.send(frame);
  await turns(2);
  return [...guests.keys()].filter((i) => guests[i].collect().length > 0);
}

const access = (vlan, stripTag) => ({ port: { vlan, stripTag } });

test("broadcast, multicast and unknown frames go to every other port", async () => {
  await using lan = new Lan();
  const guests = await lan.guests({}, {}, {});
  lan.port();
  for (const to of [BROADCAST, 0x01005e000001, 0x333300000001, mac(99)]) {
    assert.deepEqual(await reach(guests[1], guests[1].frame({ to }), guests), [0, 2]);
  }
});

test("an address is learnt from traffic and follows its owner to another port", async () => {
  await using lan = new Lan();
  const guests = await lan.guests({}, {}, {});
  const [a, b, c] = guests;
  await reach(b, b.frame(), guests);
  assert.deepEqual(await reach(a, a.frame({ to: b.mac }), guests), [1]);
  await reach(c, b.frame(), guests);
  assert.deepEqual(await reach(a, a.frame({ to: b.mac }), guests), [2]);
});

test("addresses that differ in any one byte are told apart within a burst", async () => {
  await using lan = new Lan();
  const [a, b, c] = await lan.guests({}, {}, {});
  const base = 0x828282828282;
  const others = [0, 1, 2, 3, 4, 5].map((byte) => base + 4 * 256 ** byte);
  await b.send(ethernet({ from: base, to: base }));
  await c.send(...others.map((from) => ethernet({ from, to: from })));
  await a.send(...others.flatMap((to) => [base, base, to, to]).map((to) => a.frame({ to })));
  await b.expect(...Array(12).fill(a.frame({ to: base })));
  await c.expect(...others.flatMap((to) => [a.frame({ to }), a.frame({ to })]));
});

test("a frame for its own port, or with no other port, goes nowhere", async () => {
  await using lan = new Lan();
  const a = await lan.guest();
  await a.send(a.frame());
  const b = await lan.guest();
  assert.deepEqual(await reach(a, a.frame({ to: a.mac }), [a, b]), []);
  assert.deepEqual(dropsOf(a.port), { unreachable: 2 });
});

test("a silent address is forgotten", async () => {
  await using lan = new Lan({ ageingMs: 20 });
  const guests = await lan.guests({}, {}, {});
  const [a, b] = guests;
  await introduce(b);
  await until(async () => (await reach(a, a.frame({ to: b.mac }), guests)).includes(2));
});

test("an address that keeps sending outlives those that do not, which make room", async () => {
  using table = new MacTable(20);
  const port = { addressCount: 0 };
  table.learn(0, 1, port);
  table.learn(0, 2, port);
  await until(() => {
    assert.equal(table.lookUp(0, 1), port);
    table.learn(0, 1, port);
    return table.lookUp(0, 2) === undefined;
  });
  assert.equal(port.addressCount, 1);
});

test("a port learns 8,192 addresses, pushes out nobody else's, and starts afresh with a new guest", async () => {
  await using lan = new Lan();
  const guests = await lan.guests({}, { size: 1024, buffers: 8 }, {});
  const [a, b, c] = guests;
  await introduce(c);
  for (let first = 1000; first < 1000 + 8192; first += 1024) {
    await b.send(...Array.from({ length: 1024 }, (_, i) => ethernet({ from: mac(first + i), to: mac(1000), size: 0 })));
  }
  await b.send(ethernet({ from: mac(9192), to: mac(1000) }), ethernet({ from: c.mac, to: mac(1000) }));
  for (const [to, ports] of [[mac(1000), [1]], [mac(9191), [1]], [mac(9192), [1, 2]], [c.mac, [2]]]) {
    assert.deepEqual(await reach(a, a.frame({ to }), guests), ports);
  }
  b.frontend[Symbol.dispose]();
  await introduce(guests[1] = await lan.attach(b.port));
  assert.deepEqual(await reach(a, a.frame({ to: b.mac }), guests), [1]);
  assert.deepEqual(await reach(a, a.frame({ to: mac(1000) }), guests), [1, 2]);
});

test("frames for a guest that has stopped are flooded, even if it sent more after its receive ring", async () => {
  await using lan = new Lan();
  const guests = await lan.guests({}, {}, {});
  const [a, b] = guests;
  await introduce(b);
  // QEMU stops the rings in this order when the guest migrates.
  await b.frontend.stopQueue(0);
  assert.deepEqual(await reach(a, a.frame({ to: b.mac }), guests), [2]);
  await reach(b, b.frame(), guests);
  await b.frontend.stopQueue(1);
  assert.deepEqual(await reach(a, a.frame({ to: b.mac }), guests), [2]);
});

test("an access port's frames are tagged for trunks and ports that do not strip, and stay in their VLAN", async () => {
  await using lan = new Lan();
  const [a, same, keeping, trunk, other] = await lan.guests(
    access(4094),
    access(4094),
    access(4094, false),
    {},
    access(1),
  );
  await introduce(same);
  const frames = (tags) => [a.frame({ tags }), a.frame({ tags, size: 1500 })];
  await a.send(...frames([]), ...frames([]).map((bytes) => ({ bytes, cuts: [24] })));
  await same.expect(...frames([]), ...frames([]));
  for (const guest of [keeping, trunk]) await guest.expect(...frames([4094]), ...frames([4094]));
  await other.expect();
});

test("a trunk reaches each VLAN by its tag, and only trunks without one", async () => {
  await using lan = new Lan();
  const [trunk, ten, twenty, peer] = await lan.guests({}, access(10), access(20), {});
  const frames = [[10], [0xe014], [30], [], [0xe000], [0xfff], [0, 10]].map((tags, seed) =>
    trunk.frame({ tags, seed })
  );
  await trunk.send(...frames);
  await peer.expect(...frames);
  await ten.expect(trunk.frame({ seed: 0 }));
  await twenty.expect(trunk.frame({ seed: 1 }));
});

test("an access port admits its own tag and a bare priority, and every frame of a train gets the tag", async () => {
  await using lan = new Lan();
  const [a, trunk] = await lan.guests(access(10), {});
  await trunk.send(trunk.frame({ to: trunk.mac, tags: [10] }));
  const framesWith = (...tags) => tags.map((tag) => a.frame({ to: trunk.mac, tags: tag }));
  await a.send(...framesWith([], [], [10], [10], [0xa000], [0xa000], []));
  await trunk.expect(...framesWith([10], [10], [10], [10], [0xa00a], [0xa00a], [10]));
});

for (
  const [name, tags] of Object.entries({
    "that VLAN's tag": [20],
    "that tag with a priority": [0xe014],
    "the reserved tag": [0xfff],
    "that tag inside its own": [10, 20],
    "that tag inside a bare priority": [0, 20],
    "a service tag": [[0x88a8, 20]],
    "an old service tag": [[0x9100, 20]],
    "a service tag inside its own": [10, [0x88a8, 20]],
  })
) {
  test(`a guest on an access port does not reach another VLAN with ${name}`, async () => {
    await using lan = new Lan();
    const [a, same, victim, trunk] = await lan.guests(access(10), access(10), access(20), {});
    await introduce(same, victim);
    // An honest frame leads each train, in case the rest were to follow it unchecked.
    const honest = [a.frame({ to: same.mac }), a.frame({ to: same.mac, tags: [10] })];
    const hops = [same.mac, victim.mac, BROADCAST].map((to) => a.frame({ to, tags }));
    await a.send(honest[0], hops[0], honest[1], ...hops, ...hops.map((bytes) => ({ bytes, cuts: [25] })));
    await same.expect(honest[0], honest[0]);
    for (const guest of [victim, trunk]) await guest.expect();
    assert.deepEqual(dropsOf(a.port), { vlan: 7 });
  });
}

test("an address means nothing in another VLAN, so it can be neither reached nor stolen", async () => {
  await using lan = new Lan();
  const guests = await lan.guests(access(10), access(20), access(20));
  const [thief, victim, peer] = guests;
  await introduce(victim);
  assert.deepEqual(await reach(thief, thief.frame({ to: victim.mac }), guests), []);
  await thief.send(victim.frame());
  assert.deepEqual(await reach(peer, peer.frame({ to: victim.mac }), guests), [1]);
});

test("a checksum cannot be aimed at the tag", async () => {
  await using lan = new Lan();
  const [a, trunk] = await lan.guests({ ...access(10), features: SENDS_OFFLOADS }, {});
  await a.send(...[12, 14, 16].map((start) => ({ bytes: a.frame({ tags: [10] }), header: { flags: 1, start } })));
  await trunk.expect();
  assert.deepEqual(dropsOf(a.port), { offload: 3 });
});

test("a header that the guest rewrites after it was switched goes out as it was checked", async () => {
  await using lan = new Lan({ onFrame: () => rewrite() });
  const [a, trunk] = await lan.guests({ ...access(10), buffers: 0 }, {});
  const rewrite = () => a.ram.regions[1].bytes.set(ethernet({ tags: [20], from: mac(9) }), 12);
  await a.send(a.frame({ tags: [10] }));
  await trunk.expect(a.frame({ tags: [10] }));
});

test("with vm2vm off no frame goes from guest to guest", async () => {
  await using lan = new Lan({ vm2vm: false });
  const [a, b] = await lan.guests({}, {});
  await b.send(b.frame());
  await a.send(...[b.mac, b.mac, BROADCAST, mac(99)].map((to) => a.frame({ to })));
  for (const guest of [a, b]) await guest.expect();
  assert.deepEqual(dropsOf(a.port), { unreachable: 4 });
});

test("onFrame sees each admitted frame once, with its VLAN's tag", async () => {
  const seen = [];
  await using lan = new Lan({ onFrame: (frame) => seen.push(frame.bytes()) });
  const [a, b] = await lan.guests(access(10), access(10), access(10));
  await b.send(b.frame());
  await a.send(a.frame({ to: b.mac }), a.frame({ to: b.mac }), a.frame({ tags: [20] }));
  const unicast = a.frame({ to: b.mac, tags: [10] });
  assert.deepEqual(seen, [b.frame({ tags: [10] }), unicast, unicast]);
});

const OWNED = 0x02aa80000001;
const owner = (more) => ({ port: { mac: "02:AA:80:00:00:01", ...more } });

test("a configured address stays on its port, whoever sends from it and in whichever VLAN", async () => {
  await using lan = new Lan();
  const guests = await lan.guests(owner(), {}, {}, access(10));
  const [a, thief, peer, vlanThief] = guests;
  for (const ownerHasSent of [false, true]) {
    assert.deepEqual(await reach(vlanThief, ethernet({ from: OWNED }), guests), []);
    for (const tags of [[], [0xe000], [10], [4094]]) {
      if (ownerHasSent) await reach(a, ethernet({ from: OWNED, tags }), guests);
      assert.deepEqual(await reach(thief, ethernet({ from: OWNED, tags }), guests), []);
      assert.deepEqual(await reach(peer, peer.frame({ to: OWNED, tags }), guests), [0]);
    }
  }
  assert.deepEqual(guests.map(({ port }) => dropsOf(port)), [{}, { spoofed: 8 }, {}, { spoofed: 2 }]);
});

test("a configured address does not age, and is nobody else's while its port is down", async () => {
  await using lan = new Lan({ ageingMs: 4 });
  const guests = await lan.guests(owner(), {}, {});
  const [a, thief, peer] = guests;
  await reach(a, ethernet({ from: OWNED }), guests);
  await introduce(peer);
  await until(async () => (await reach(a, a.frame({ to: peer.mac }), guests)).includes(1));
  for (const expected of [[0], []]) {
    await thief.send(ethernet({ from: OWNED }));
    assert.deepEqual(await reach(peer, peer.frame({ to: OWNED }), guests), expected);
    a.port.setLink(false);
  }
});

test("a port takes its address from whoever had it, and frees it when it is shut down", async () => {
  await using lan = new Lan();
  const guests = await lan.guests({}, {}, {});
  const [earlier, peer] = guests;
  await reach(earlier, ethernet({ from: OWNED, tags: [7] }), guests);
  guests.push(await lan.guest(owner()));
  assert.deepEqual(await reach(peer, peer.frame({ to: OWNED, tags: [7] }), guests), [3]);
  await guests[3].port.shutdown();
  await reach(earlier, ethernet({ from: OWNED, tags: [7] }), guests);
  assert.deepEqual(await reach(peer, peer.frame({ to: OWNED, tags: [7] }), guests), [0]);
});

test("an access port's address is reserved in its VLAN alone", async () => {
  await using lan = new Lan();
  const guests = await lan.guests(owner({ vlan: 10 }), access(20), {});
  const [, namesake, trunk] = guests;
  assert.deepEqual(await reach(namesake, ethernet({ from: OWNED }), guests), [2]);
  assert.deepEqual(await reach(trunk, trunk.frame({ to: OWNED, tags: [10] }), guests), [0]);
  assert.deepEqual(await reach(trunk, trunk.frame({ to: OWNED, tags: [20] }), guests), [1]);
});

test("a guest migrates between two ports that have its address, and no third sees its frames", async () => {
  await using lan = new Lan();
  const guests = await lan.guests(owner({ spoofCheck: true }), owner({ spoofCheck: true }), {}, {});
  const [source, destination, peer] = guests;
  const ask = () => reach(peer, peer.frame({ to: OWNED }), guests);
  destination.port.setLink(false);
  await reach(source, ethernet({ from: OWNED }), guests);
  assert.deepEqual(await ask(), [0]);
  source.port.setLink(false);
  assert.deepEqual(await ask(), []);
  destination.port.setLink(true);
  assert.deepEqual(await ask(), [1]);
  source.port.setLink(true);
  for (const index of [0, 1]) {
    await reach(guests[index], ethernet({ from: OWNED }), guests);
    assert.deepEqual(await ask(), [index]);
  }
});

test("spoofCheck drops frames from any other source, which teach nothing", async () => {
  await using lan = new Lan();
  const guests = await lan.guests(owner({ spoofCheck: true }), {}, {});
  const [a, b, c] = guests;
  await introduce(b, c);
  const honest = ethernet({ from: OWNED, to: b.mac });
  const others = [c.mac, ...[0, 1, 2, 3, 4, 5].map((byte) => OWNED + 4 * 256 ** byte)];
  await a.send(...others.flatMap((from) => [honest, ethernet({ from, to: b.mac })]));
  await b.expect(...others.map(() => honest));
  assert.deepEqual(dropsOf(a.port), { spoofed: 7 });
  assert.deepEqual(await reach(b, b.frame({ to: c.mac }), guests), [2]);
  assert.throws(() => lan.port({ spoofCheck: true }), /Cannot use spoofCheck: the port has no mac/);
});

test("a large segment with two tags is cut into packets of the full MTU", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({ features: SENDS_OFFLOADS }, {});
  for (const tags of [[10, 20], [[0x88a8, 10], 20]]) {
    const options = { tags, mss: 1448, payload: pattern(3000) };
    await a.send(largeSegment(options));
    await b.expect(...segmentsOf(options));
  }
});

test("onFirstDrop hears of each cause once, the counts go on, and its own failure is reported", async () => {
  await using lan = new Lan();
  const causes = [];
  const onFirstDrop = (cause) => assert.notEqual(causes.push(cause), 2, "no");
  const a = await lan.guest({ port: { onFirstDrop } });
  for (const up of [false, true]) a.port.setLink(up);
  const frames = [a.frame({ size: 1501 }), a.frame()];
  await a.send(...frames, ...frames);
  await a.send(...frames);
  assert.deepEqual(causes, ["oversized", "unreachable"]);
  assert.deepEqual([dropsOf(a.port), lan.errors], [{ oversized: 3, unreachable: 3 }, ["no"]]);
});
