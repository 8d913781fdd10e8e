/** What a port offers and answers, and its burst interface. */
import assert from "node:assert/strict";
import { featuresToOffer } from "../../../devices/net/features.ts";
import { createFrame, NetSwitch, serveNet } from "../../../devices/net/mod.ts";
import {
  Frontend,
  MmioDevice,
  SharedMemory,
  VHOST_F_LOG_ALL,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VHOST_USER_PROTOCOL_F_CONFIG,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_RING_PACKED,
} from "../../../mod.ts";
import { cat, fromHex, pattern, tempDir, test, turns, u64, until } from "../../support/mod.ts";
import { LAYOUTS } from "../../support/raw_ring.ts";
import {
  CONTROLS,
  dropsOf,
  ethernet,
  F,
  introduce,
  Lan,
  largeSegment,
  NET_SET_MTU,
  segmentsOf,
  SEND_RARP,
  SENDS_OFFLOADS,
  TAKES_OFFLOADS,
  train,
} from "./support/mod.ts";

const NET_BITS = 2n ** 24n - 1n;
const DEFAULT_OFFER = SENDS_OFFLOADS | TAKES_OFFLOADS | F.MRG_RXBUF | F.MTU | F.STATUS | CONTROLS | F.MQ;

test("each connection is offered the same features, those for a migration among them, and a count of queues", async () => {
  await using lan = new Lan();
  const { path } = lan.port({ queuePairs: 3 });
  for (let i = 0; i < 2; i++) {
    using frontend = await Frontend.connect(path);
    const transport = VHOST_F_LOG_ALL | VIRTIO_F_IN_ORDER | VIRTIO_F_RING_PACKED;
    assert.equal(frontend.offeredFeatures & (NET_BITS | transport), DEFAULT_OFFER | transport);
    // MQ, LOG_SHMFD, RARP, MTU, CONFIG and DEVICE_STATE.
    assert.equal(frontend.offeredProtocolFeatures & 0x80217n, 0x80217n);
    assert.equal(frontend.queueCount, 7);
    await frontend.setFeatures(F.CSUM);
  }
});

test("a feature that is switched off takes with it those that depend on it, and no others", async () => {
  await using lan = new Lan();
  for (
    const [options, gone] of [
      [{ disableFeatures: F.CSUM }, SENDS_OFFLOADS],
      [{ disableFeatures: F.GUEST_CSUM }, TAKES_OFFLOADS],
      [{ disableFeatures: F.HOST_TSO4 | F.HOST_TSO6 }, SENDS_OFFLOADS & ~F.CSUM],
      [{ disableFeatures: F.GUEST_TSO4 | F.GUEST_TSO6 }, TAKES_OFFLOADS & ~F.GUEST_CSUM],
      [{ queuePairs: 1 }, CONTROLS | F.MQ],
      [{ disableFeatures: F.MQ }, CONTROLS | F.MQ],
      [{ queuePairs: 1, enableFeatures: F.CTRL_VQ }, F.MQ],
      [{ disableFeatures: F.CTRL_VQ }, CONTROLS | F.MQ],
      [{ disableFeatures: F.CTRL_RX }, F.CTRL_RX | F.CTRL_RX_EXTRA],
      [{ disableFeatures: F.STATUS }, F.STATUS | F.GUEST_ANNOUNCE],
      [
        { mac: "52:54:00:00:00:01", disableProtocolFeatures: VHOST_USER_PROTOCOL_F_CONFIG },
        F.STATUS | F.GUEST_ANNOUNCE,
      ],
      [
        { disableFeatures: VHOST_USER_F_PROTOCOL_FEATURES | VHOST_F_LOG_ALL },
        F.STATUS | F.GUEST_ANNOUNCE | F.MQ | F.MTU,
      ],
      ...["HOST_TSO4", "HOST_TSO6", "HOST_ECN", "GUEST_TSO4", "GUEST_TSO6", "GUEST_ECN", "MRG_RXBUF"]
        .map((name) => [{ disableFeatures: F[name] }, F[name]]),
    ]
  ) {
    using frontend = await Frontend.connect(lan.port(options).path);
    assert.equal(frontend.offeredFeatures & NET_BITS, DEFAULT_OFFER & ~gone);
  }
});

test("whatever is switched off, a driver may accept all that is offered", async () => {
  // virtio 1.4, 5.1.3.1 Feature bit requirements.
  const needsOneOf = {
    GUEST_TSO4: F.GUEST_CSUM,
    GUEST_TSO6: F.GUEST_CSUM,
    GUEST_ECN: F.GUEST_TSO4 | F.GUEST_TSO6,
    HOST_TSO4: F.CSUM,
    HOST_TSO6: F.CSUM,
    HOST_ECN: F.HOST_TSO4 | F.HOST_TSO6,
    ...Object.fromEntries(
      ["CTRL_RX", "CTRL_VLAN", "GUEST_ANNOUNCE", "MQ", "CTRL_MAC_ADDR", "CTRL_GUEST_OFFLOADS"]
        .map((name) => [name, F.CTRL_VQ]),
    ),
    CTRL_RX_EXTRA: F.CTRL_RX,
  };
  const bits = Object.values(F);
  for (const disableFeatures of bits.flatMap((a) => bits.flatMap((b) => bits.map((c) => a | b | c)))) {
    for (const [pairs, hasMac] of [[1, false], [2, true]]) {
      const offer = featuresToOffer({ disableFeatures }, pairs, hasMac);
      assert.equal(offer & disableFeatures, 0n);
      for (const [name, needed] of Object.entries(needsOneOf)) assert.ok(!(offer & F[name]) || offer & needed, name);
    }
  }
  await using lan = new Lan();
  assert.throws(() => lan.port({ enableFeatures: F.MQ, disableFeatures: F.CTRL_VQ }), /bit 22: one that it needs/);
});

test("an offload that is switched off is not used even if the front end accepts it", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests(
    { features: SENDS_OFFLOADS },
    { features: TAKES_OFFLOADS, port: { disableFeatures: F.GUEST_CSUM } },
  );
  await a.send(largeSegment({ payload: pattern(1100) }));
  await b.expect(...segmentsOf({ payload: pattern(1100) }));
});

test("wrong options throw, and leave no socket", async () => {
  using dir = tempDir();
  await using network = new NetSwitch();
  const socketPath = dir.join("s");
  for (const options of [{ mtu: 67 }, { mtu: 65536 }, { queuePairs: 0 }, { queuePairs: 129 }]) {
    assert.throws(() => serveNet({ socketPath, ...options }), RangeError);
  }
  for (const mac of ["", "01:00:00:00:00:01", "52:54:00:12:34"]) {
    assert.throws(() => serveNet({ socketPath, mac }), TypeError);
  }
  for (const vlan of [0, 4095, 1.5]) assert.throws(() => network.addGuest({ socketPath, vlan }), RangeError);
  for (const options of [{ retries: -1 }, { retryDelayUs: NaN }, { ageingMs: 0 }]) {
    assert.throws(() => new NetSwitch(options), RangeError);
  }
  await network.shutdown();
  assert.throws(() => network.addGuest({ socketPath }), /shut down/);
  assert.deepEqual([...Deno.readDirSync(dir.path)], []);
});

test("the MTU bounds a port in both directions, and a tag does not count", async () => {
  await using lan = new Lan();
  const [a, b, c] = await lan.guests({ port: { mtu: 9000 } }, { port: { mtu: 9000 }, room: 9100 }, { room: 9100 });
  const frames = [{ size: 1500, tags: [1] }, { size: 1501 }, { size: 9000, tags: [1] }].map(a.frame);
  await a.send(...frames, a.frame({ size: 9001 }));
  await b.expect(...frames);
  await c.expect(frames[0]);
  assert.deepEqual([dropsOf(a.port), dropsOf(c.port)], [{ oversized: 1 }, { oversized: 2 }]);
});

test("NET_SET_MTU holds for its connection, and a wrong one is refused", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({}, {});
  await a.frontend.send(NET_SET_MTU, u64(100));
  for (const payload of [u64(67), u64(65536), u64(2n ** 32n + 1500n), pattern(2)]) {
    await assert.rejects(a.frontend.send(NET_SET_MTU, payload));
  }
  for (const guest of [a, b]) await guest.send(guest.frame({ size: 101 }), guest.frame({ size: 100 }));
  await a.expect(b.frame({ size: 100 }));
  await b.expect(a.frame({ size: 100 }));
  a.frontend[Symbol.dispose]();
  const next = await lan.attach(a.port);
  await next.send(a.frame({ size: 1500 }));
  await b.expect(a.frame({ size: 1500 }));
});

test("the configuration space has the address, the link, the pairs and the MTU, and a change is announced", async () => {
  await using lan = new Lan();
  let notices = 0;
  const port = { mac: "52:54:00:AB:cd:ef", queuePairs: 2, mtu: 9000 };
  const a = await lan.guest({ port, features: F.MAC | F.STATUS, frontend: { onConfigChange: () => void notices++ } });
  assert.equal(a.frontend.offeredFeatures & NET_BITS, DEFAULT_OFFER | F.MAC);
  assert.deepEqual(await a.frontend.readConfig(0, 12), fromHex("525400abcdef 0100 0200 2823"));
  a.port.setLink(false);
  await until(() => notices === 1);
  await a.frontend.send(NET_SET_MTU, u64(1280));
  assert.deepEqual(await a.frontend.readConfig(6, 6), fromHex("0000 0200 0005"));
});

test("nothing passes a link that is down, and traffic resumes when it is up", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({}, {});
  a.port.setLink(false);
  for (const guest of [a, b]) await guest.send(guest.frame());
  await a.frontend.send(SEND_RARP, fromHex("525400000001 0000"));
  assert.deepEqual([a.port.up, dropsOf(a.port), dropsOf(b.port)], [false, { down: 1 }, { unreachable: 1 }]);
  a.port.setLink(true);
  for (const guest of [a, b]) await guest.send(guest.frame({ seed: 1 }));
  await a.expect(b.frame({ seed: 1 }));
  await b.expect(a.frame({ seed: 1 }));
});

test("SEND_RARP broadcasts for the guest in its VLAN, and moves its address", async () => {
  await using lan = new Lan();
  const access = (vlan) => ({ port: { vlan } });
  const [source, destination, peer, stranger] = await lan.guests(access(5), access(5), access(5), access(6));
  await introduce(source);
  await assert.rejects(destination.frontend.send(SEND_RARP, fromHex("525400000001")));
  await destination.frontend.send(SEND_RARP, fromHex("525400000001 ffff"));
  const rarp = fromHex(
    "ffffffffffff 525400000001 8035 0001 0800 06 04 0003 525400000001 00000000 525400000001 00000000",
  );
  for (const guest of [source, peer]) await guest.expect(cat(rarp, new Uint8Array(18)));
  await peer.send(peer.frame({ to: source.mac }));
  await destination.expect(peer.frame({ to: source.mac }));
  for (const guest of [source, stranger]) await guest.expect();
});

test("onFrames shows each frame's fields, and a clone outlasts its buffer", async () => {
  await using lan = new Lan();
  const kept = [];
  const a = await lan.attach(lan.barePort({ onFrames: (frames) => kept.push(...[...frames].map((f) => f.clone())) }));
  const frames = [ethernet({ to: 0xfedcba987654, from: 0x8281808f8e8d }), ethernet({ tags: [0xe00a], type: 0x86dd })];
  await a.send(frames[0], { bytes: frames[1], cuts: [20] });
  a.ram.regions[1].bytes.fill(0, 0, 2 ** 20);
  assert.deepEqual(kept.map((frame) => frame.bytes()), frames);
  assert.deepEqual(kept.map((frame) => [frame.length, frame.destination, frame.source, frame.tag, frame.etherType]), [
    [60, 0xfedcba987654, 0x8281808f8e8d, -1, 0x88b5],
    [64, 0xffffffffffff, 0x525400000001, 0xe00a, 0x86dd],
  ]);
});

test("a data plane may filter, tag, and give frames back to their sender", async () => {
  await using lan = new Lan();
  const port = lan.barePort({
    onFrames(frames) {
      const chosen = [...frames].filter(({ etherType }) => etherType !== 0x86dd);
      for (const frame of chosen) frame.tag = 9;
      port.give(chosen);
      port.give(chosen, true);
    },
  });
  const a = await lan.attach(port);
  await a.send(a.frame({ type: 0x86dd }), a.frame());
  await a.expect(a.frame({ tags: [9] }), a.frame());
});

for (const layout of LAYOUTS) {
  test(`give stops where the room ends, and onRoom says when there is more (${layout})`, async () => {
    await using lan = new Lan();
    const backlog = [];
    const port = lan.barePort({ onRoom: () => backlog.splice(0, port.give(backlog)) });
    const a = await lan.attach(port, { layout, buffers: 3 });
    await turns();
    backlog.push(...train(100).map(createFrame));
    assert.equal(backlog.splice(0, port.give(backlog)).length, 3);
    for (const count of [1, 60, 36]) {
      const left = backlog.length - count;
      a.post(count);
      await until(() => backlog.length === left);
    }
    await a.expect(...train(100));
    assert.deepEqual(dropsOf(port), {});
  });
}

test("onLink follows the driver, and what is given without one is dropped", async () => {
  await using lan = new Lan();
  const links = [];
  const port = lan.barePort({ onLink: (up) => links.push(up) });
  assert.deepEqual([port.give(train(2).map(createFrame)), dropsOf(port)], [2, { down: 2 }]);
  const a = await lan.attach(port);
  await a.startQueue(0, await a.frontend.stopQueue(0));
  await port.shutdown();
  assert.deepEqual(links, [true, false, true, false]);
});

for (const [kind, fail] of [
  ["throws", (name) => assert.fail(name)],
  ["rejects", (name) => Promise.reject(new Error(name))],
]) {
  test(`a callback that ${kind} is reported, and the port carries on`, async () => {
    await using lan = new Lan();
    const names = ["onFrames", "onLink", "onRoom"];
    const a = await lan.attach(lan.barePort(Object.fromEntries(names.map((name) => [name, () => fail(name)]))));
    await a.send(a.frame());
    await a.send(a.frame());
    a.port.setLink(false);
    await turns();
    const counts = names.map((name) => lan.errors.filter((message) => message.endsWith(name)).length);
    assert.deepEqual([counts[0], counts[1], counts[2] > 0], [2, 2, true]);
  });
}

test("giving a frame whose guest has gone throws, and costs the receiver no buffer", async () => {
  await using lan = new Lan();
  const b = await lan.attach(lan.barePort(), { buffers: 1 });
  for (const cuts of [[], [12]]) {
    let stale;
    const a = await lan.attach(lan.barePort({ onFrames: (frames) => stale = frames.at(0) }));
    await a.send({ bytes: a.frame({ size: 1000 }), cuts });
    await a.port.shutdown();
    assert.throws(() => b.port.give([stale]));
  }
  b.port.give([createFrame(ethernet())]);
  await b.expect(ethernet());
});

test("createFrame refuses what cannot be a frame", () => {
  assert.throws(() => createFrame(pattern(13)), /13 bytes: it is short/);
  assert.throws(() => createFrame(pattern(70_000)), /oversized/);
  assert.deepEqual(createFrame(cat(pattern(3), ethernet()).subarray(3)).bytes(), ethernet());
});

test("an argument of the wrong type is named", async () => {
  await using lan = new Lan();
  assert.throws(() => createFrame([1, 2]), /`bytes` must be a Uint8Array, not an object of class Array/);
  assert.throws(() => lan.port({ disableFeatures: 1 }), /`disableFeatures` must be a bigint, not the number 1/);
});

test("an MmioDevice without CONFIG hides the link status, which its guest would read as down", async () => {
  await using lan = new Lan();
  using memory = new SharedMemory(2 ** 20);
  for (const [protocolFeatures, expected] of [[0n, 0n], [VHOST_USER_PROTOCOL_F_CONFIG, F.STATUS]]) {
    const options = { deviceId: 1, memory: [memory], protocolFeatures, onInterrupt() {} };
    using device = await MmioDevice.connect(lan.port().path, options);
    assert.equal(BigInt(await device.read(0x10, 4)) & F.STATUS, expected);
  }
});
