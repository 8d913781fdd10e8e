/** Frames through the rings: headers, descriptor cuts, mergeable buffers and several queues. */
import assert from "node:assert/strict";
import { VHOST_F_LOG_ALL, VHOST_USER_F_PROTOCOL_FEATURES } from "../../../mod.ts";
import { fromHex, pattern, test, turns, until } from "../../support/mod.ts";
import { LAYOUTS, RawRing } from "../../support/raw_ring.ts";
import { dropsOf, F, Lan, LONG_RETRIES, packet, SENDS_OFFLOADS, train } from "./support/mod.ts";

for (const from of LAYOUTS) {
  for (const to of LAYOUTS) {
    test(`frames of every small size and some large ones arrive whole (${from} to ${to})`, async () => {
      await using lan = new Lan();
      const [a, b] = await lan.guests({ layout: from, size: 256 }, { layout: to, size: 256 });
      const frames = [...Array(140).keys(), 255, 1499, 1500].map((size) => a.frame({ size, seed: size }));
      await a.send(...frames);
      await b.expect(...frames);
      const bytes = frames.reduce((sum, { length }) => sum + length, 0);
      const { drops: _, ...sent } = a.port.counters, { drops: __, ...received } = b.port.counters;
      assert.deepEqual(sent, { framesIn: 143, bytesIn: bytes, framesOut: 0, bytesOut: 0 });
      assert.deepEqual(received, { framesIn: 0, bytesIn: 0, framesOut: 143, bytesOut: bytes });
    });

    test(`single buffers and chains mix on both sides and keep their order for laps (${from} to ${to})`, async () => {
      await using lan = new Lan();
      const [a, b] = await lan.guests({ layout: from, size: 64 }, { layout: to, size: 64, buffers: 0 });
      for (let round = 0; round < 30; round++) {
        const frames = train(1 + round * 7 % 23, { size: 40 + 9 * round });
        frames.forEach((_, i) => b.post(1, (i + round) % 5 === 4 ? [12, 1600] : 1600));
        const shapes = [{}, {}, {}, { cuts: [12] }, {}, { cuts: [3, 30], indirect: true }, {}];
        await a.send(...frames.map((bytes, i) => ({ bytes, ...shapes[(i + round) % 7] })));
        await b.expect(...frames);
      }
      assert.deepEqual([dropsOf(a.port), dropsOf(b.port), lan.errors], [{}, {}, []]);
    });
  }
}

for (
  const [name, options, header] of [
    ["VERSION_1", {}, "00000000000000000000 0100"],
    ["a packed ring", { layout: "packed" }, "00000000000000000000 0100"],
    ["mergeable buffers alone", { legacy: true, features: F.MRG_RXBUF }, "00000000000000000000 0100"],
    ["none of these", { legacy: true }, "00000000000000000000"],
  ]
) {
  test(`the header has ${fromHex(header).length} bytes with ${name}, however descriptors cut it`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests(options, { ...options, buffers: 0 });
    const bytes = a.frame({ tags: [5] });
    const everyByte = Array.from({ length: 32 }, (_, i) => i + 1);
    for (const cuts of [[], [0], [12, 12], everyByte, ...everyByte.map((cut) => [cut])]) {
      b.post(1, [...cuts, 200].map((end, i) => end - (cuts[i - 1] ?? 0)));
      await a.send({ bytes, cuts });
      assert.deepEqual(await b.receive(), [{ header: fromHex(header), bytes, lengths: [a.headerSize + 64] }]);
    }
  });
}

test("guests with different header sizes reach each other", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({ legacy: true }, {});
  await a.send(a.frame(), { bytes: a.frame(), cuts: [10] });
  await b.send(b.frame(), { bytes: b.frame(), cuts: [12] });
  await a.expect(b.frame(), b.frame());
  await b.expect(a.frame(), a.frame());
});

test("a driver that accepts no feature at all has the short header and no offloads, whoever came before", async () => {
  await using lan = new Lan();
  const port = lan.port({ disableFeatures: VHOST_USER_F_PROTOCOL_FEATURES | VHOST_F_LOG_ALL });
  const b = await lan.guest();
  for (const options of [{ legacy: true }, { features: SENDS_OFFLOADS }, { legacy: true }]) {
    const a = await lan.attach(port, options);
    await a.send({ bytes: a.frame(), header: options.legacy && { flags: 1, start: 9999 } });
    await b.expect(a.frame());
    a.frontend[Symbol.dispose]();
    await until(() => !port.up);
  }
});

for (const layout of LAYOUTS) {
  test(`a merged frame fills every buffer but the last (${layout})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({}, { layout, size: 16, features: F.MRG_RXBUF, buffers: 0 });
    for (let lap = 0; lap < 4; lap++) {
      for (const room of [100, 100, 100, 100, 100, 12, 13, [20, 30], 500]) b.post(1, room);
      const frames = [74, 75, 174, 300].map((size) => a.frame({ size }));
      await a.send(...frames.map((bytes) => ({ bytes, cuts: lap % 2 ? [50] : [] })));
      const received = await b.receive(4);
      assert.deepEqual(received.map(({ bytes }) => bytes), frames);
      assert.deepEqual(received.map(({ lengths }) => lengths), [[100], [100, 1], [100, 100], [12, 13, 50, 251]]);
    }
  });

  test(`a merged frame that does not fit takes no buffer until it does (${layout})`, async () => {
    await using lan = new Lan(LONG_RETRIES);
    const [a, b] = await lan.guests({}, { layout, features: F.MRG_RXBUF, buffers: 2, room: 500 });
    await a.send(a.frame({ size: 1200 }), a.frame());
    await turns();
    assert.deepEqual(b.rings[0].used, []);
    b.post(2, 500);
    await b.expect(a.frame({ size: 1200 }), a.frame());
  });

  test(`a frame that the guest's buffers can never hold is dropped and leaves them free (${layout})`, async () => {
    await using lan = new Lan(LONG_RETRIES);
    const small = { layout, size: 4, room: 100 };
    const [a, plain, merging] = await lan.guests({}, small, { ...small, features: F.MRG_RXBUF });
    await a.send(a.frame({ size: 375 }), a.frame({ size: 74 }));
    for (const guest of [plain, merging]) {
      await guest.expect(a.frame({ size: 74 }));
      assert.deepEqual(dropsOf(guest.port), { oversized: 1 });
    }
  });

  test(`a disabled transmit ring is emptied unread, and works once enabled (${layout})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({ layout }, {});
    await a.frontend.enableQueue(1, false);
    await a.send(...train(70));
    await a.send(a.frame());
    await b.expect();
    await a.frontend.enableQueue(1, true);
    await a.send(a.frame({ seed: 1 }));
    await b.expect(a.frame({ seed: 1 }));
  });

  test(`what is written to a guest that migrates is logged (${layout})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({}, { layout, features: VHOST_F_LOG_ALL, buffers: 3, room: 4095 });
    const log = b.ram.add(2 ** 40, 2 ** 18);
    await b.frontend.setLog(log);
    await a.send(...train(2));
    await b.expect(...train(2));
    // The buffers are the first pages from 4 GiB on.
    assert.equal(log.bytes[2 ** 17], 0b011);
  });
}

test("a rebooted guest has the features that it negotiates anew", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({ buffers: 0 }, {});
  await a.frontend.reset();
  a.rings = a.rings.map((_, index) => new RawRing(a.ram, "split", 128, index));
  Object.assign(a, { features: 0n, headerSize: 10 });
  await a.start();
  await a.send(a.frame());
  await b.expect(a.frame());
});

for (const v6 of [false, true]) {
  test(`flows spread over the queues, and each stays on one in order (${v6 ? "UDP over IPv6" : "TCP over IPv4"})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({ pairs: 2, features: F.MQ }, { pairs: 4, features: F.MQ });
    const flows = Array.from(
      { length: 32 },
      // Linux gives its clients even ports.
      (_, i) => [1, 2, 3].map((n) => packet({ v6, udp: v6, port: 40000 + 2 * i, payload: pattern(n) }).bytes),
    );
    await a.send(
      ...[0, 1, 2].flatMap((n) => flows.map((flow, i) => ({ bytes: flow[n], pair: i % 2, cuts: n ? [] : [40] }))),
    );
    await turns();
    const queues = [0, 1, 2, 3].map((pair) => b.collect(pair).map(({ bytes }) => bytes.toHex()));
    assert.ok(queues.every(({ length }) => length > 0));
    for (const flow of flows.map((frames) => frames.map((bytes) => bytes.toHex()))) {
      const shares = queues.map((queue) => queue.filter((frame) => flow.includes(frame)));
      assert.deepEqual(shares.filter(({ length }) => length > 0), [flow]);
    }
  });
}

test("frames go only to enabled receive rings", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({}, { pairs: 3, features: F.MQ });
  const frames = Array.from({ length: 20 }, (_, port) => packet({ port }).bytes);
  for (const index of [0, 4]) await b.frontend.enableQueue(index, false);
  await a.send(...frames, a.frame({ type: 0x0800, size: 3 }));
  assert.equal((await b.receive(21, 1)).length, 21);
  await b.frontend.enableQueue(2, false);
  await a.send(...frames);
  await turns();
  assert.deepEqual([b.port.up, [0, 1, 2].flatMap((pair) => b.collect(pair))], [false, []]);
});

test("a frame is dropped rather than spread over more than 256 buffers", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({}, { features: F.MRG_RXBUF, size: 512, buffers: 0 });
  b.post(1, [12]);
  b.post(400, [1]);
  await a.send(a.frame({ size: 300 }));
  await until(() => b.port.counters.drops.oversized === 1);
  const fits = a.frame({ size: 200 });
  await a.send(fits);
  await b.expect(fits);
});
