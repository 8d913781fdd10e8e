/** Checksums and segmentation, passed on or done in software. */
import assert from "node:assert/strict";
import { cat, fromHex, pattern, test, turns, until } from "../../support/mod.ts";
import { LAYOUTS } from "../../support/raw_ring.ts";
import {
  be16,
  dropsOf,
  F,
  Lan,
  largeSegment,
  LONG_RETRIES,
  netHeader,
  onesSum,
  packet,
  segmentsOf,
  SENDS_OFFLOADS,
  TAKES_OFFLOADS,
} from "./support/mod.ts";

const SENDER = { features: SENDS_OFFLOADS };
const CAPABLE = { features: TAKES_OFFLOADS | F.MRG_RXBUF };
/** In one piece, and as a chain. */
const bothWays = (frame) => [frame, { ...frame, cuts: [7, 41] }];

test("a checksum is filled in as a worked example has it", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests(SENDER, {});
  // RFC 1071, section 3: these eight bytes sum to ddf2.
  const start = fromHex("ffffffffffff 525400000001 88b5 0001f203f4f5f6f7");
  await a.send({ bytes: cat(start, fromHex("0000")), header: { flags: 1, start: 14, offset: 8 } });
  await b.expect(cat(start, fromHex("220d")));
});

for (const v6 of [false, true]) {
  const family = `IPv${v6 ? 6 : 4}`;

  test(`offloads pass untouched to a guest that has them (${family})`, async () => {
    await using lan = new Lan();
    const [a, merging, big] = await lan.guests(SENDER, CAPABLE, { features: TAKES_OFFLOADS, buffers: 8, room: 65601 });
    const frames = [
      packet({ v6, udp: true, partial: true }),
      largeSegment({ v6, payload: pattern(3000), ecn: true, flags: 0x90 }),
      largeSegment({ v6, payload: pattern(v6 ? 65503 : 65483), mss: 1400 }),
      { bytes: a.frame() },
    ].flatMap(bothWays);
    await a.send(...frames);
    for (const guest of [merging, big]) {
      (await guest.receive(frames.length)).forEach(({ header, bytes, lengths }, i) => {
        assert.deepEqual(
          [header, bytes],
          [netHeader({ ...frames[i].header, buffers: lengths.length }), frames[i].bytes],
        );
      });
    }
  });

  test(`TCP and UDP checksums are completed at every length for a guest that lacks the offload (${family})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests(SENDER, {});
    const cases = [false, true].flatMap((udp) =>
      [0, 1, 2, 3, 4, 5, 1399].map((n) => ({ v6, udp, payload: pattern(n) }))
    );
    await a.send(...cases.flatMap((each) => bothWays(packet({ ...each, partial: true }))));
    await b.expect(...cases.flatMap((each) => [packet(each).bytes, packet(each).bytes]));
  });

  for (
    const [name, options] of Object.entries({
      "an odd rest": { payload: pattern(3001) },
      "no rest": { payload: pattern(3000) },
      "an odd segment size": { payload: pattern(2000), mss: 333 },
      "less than one segment": { payload: pattern(7) },
      "no payload": { payload: pattern(0) },
      "the largest size": { payload: pattern(v6 ? 65503 : 65483), mss: 1428 },
      "IP options": { payload: pattern(2500), options: 16 },
      "CWR, PSH and FIN": { payload: pattern(2500), flags: 0x99, ecn: true },
      "a tag": { payload: pattern(2500), tags: [7] },
      "two tags": { payload: pattern(2500), tags: [7, 8] },
      "a service tag": { payload: pattern(2500), tags: [[0x88a8, 7]] },
      "a service tag and a customer's": { payload: pattern(2500), tags: [[0x88a8, 7], 8] },
    })
  ) {
    test(`a large segment with ${name} is cut as its sender would have (${family})`, async () => {
      await using lan = new Lan();
      const [a, b] = await lan.guests(SENDER, {});
      const segments = segmentsOf({ v6, ...options });
      await a.send(...bothWays(largeSegment({ v6, ...options })));
      await b.expect(...segments, ...segments);
      assert.deepEqual([a.port.counters.framesIn, b.port.counters.framesOut], [2, 2 * segments.length]);
    });
  }
}

test("a UDP checksum that comes to 0 is sent as ffff", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests(SENDER, {});
  const blank = packet({ udp: true, partial: true, payload: be16(0) });
  const payload = be16(~onesSum(blank.bytes.subarray(34)) & 0xffff);
  await a.send(packet({ udp: true, partial: true, payload }));
  assert.deepEqual((await b.receive())[0].bytes.slice(40), cat(fromHex("ffff"), payload));
});

test("each receiver of one flood gets only the offloads that it has", async () => {
  await using lan = new Lan();
  const takes = [0n, F.GUEST_CSUM, F.GUEST_CSUM | F.GUEST_TSO4, F.GUEST_CSUM | F.GUEST_TSO6, TAKES_OFFLOADS];
  // Segmentation means nothing without the checksum offload that it depends on.
  takes.push(TAKES_OFFLOADS & ~F.GUEST_CSUM);
  const [a, ...others] = await lan.guests(SENDER, ...takes.map((features) => ({ features: features | F.MRG_RXBUF })));
  const payload = pattern(2000);
  await a.send(
    packet({ partial: true }),
    ...[{}, { v6: true }, { ecn: true }].map((kind) => largeSegment({ ...kind, payload })),
  );
  await turns();
  assert.deepEqual(others.map((guest) => guest.collect().map(({ header }) => header.slice(0, 2).toHex()).join(" ")), [
    "0000 0000 0000 0000 0000 0000 0000",
    "0100 0000 0000 0000 0000 0000 0000",
    "0100 0101 0000 0000 0000 0000",
    "0100 0000 0000 0104 0000 0000",
    "0100 0101 0104 0181",
    "0000 0000 0000 0000 0000 0000 0000",
  ]);
});

for (const [name, before, after] of [["added", [], [10]], ["stripped", [10], []]]) {
  test(`offsets follow a tag that is ${name}`, async () => {
    await using lan = new Lan();
    const portFor = (tags) => ({ vlan: tags.length > 0 ? undefined : 10 });
    const [a, capable, plain] = await lan.guests(
      { ...SENDER, port: portFor(before) },
      { ...CAPABLE, port: portFor(after) },
      { port: portFor(after) },
    );
    const payload = pattern(1001);
    const framesWith = (tags) => [packet({ tags, partial: true }), largeSegment({ tags, payload })];
    await a.send(...framesWith(before));
    assert.deepEqual(
      (await capable.receive(2)).map(({ header, bytes }) => [header, bytes]),
      framesWith(after).map(({ header, bytes }) => [netHeader({ ...header, buffers: 1 }), bytes]),
    );
    await plain.expect(packet({ tags: after }).bytes, ...segmentsOf({ tags: after, payload }));
  });
}

for (const layout of LAYOUTS) {
  test(`receivers that fill up within a large segment each get the rest, and nothing twice (${layout})`, async () => {
    await using lan = new Lan(LONG_RETRIES);
    const [a, ...others] = await lan.guests(SENDER, ...[3, 0, 7].map((buffers) => ({ layout, buffers })));
    const payloads = [pattern(9500), pattern(4500, 1)];
    await a.send(...payloads.map((payload) => largeSegment({ payload })), a.frame());
    for (let round = 0; round < 8; round++) {
      for (const guest of others) guest.post(2);
      await turns(2);
    }
    for (const guest of others) {
      await guest.expect(...payloads.flatMap((payload) => segmentsOf({ payload })), a.frame());
    }
  });
}

test("a large segment whose rest was dropped does not shorten the next", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests(SENDER, { buffers: 2 });
  const payload = pattern(5000);
  await a.send(largeSegment({ payload }));
  await until(() => b.port.counters.drops.full);
  b.post(5);
  await a.send(largeSegment({ payload }));
  await b.expect(...segmentsOf({ payload }).slice(0, 2), ...segmentsOf({ payload }));
  assert.deepEqual(dropsOf(b.port), { full: 1 });
});

test("flags that ask for nothing are not passed on, and nor are the fields of a guest without offloads", async () => {
  await using lan = new Lan();
  const [a, plain, b] = await lan.guests(SENDER, {}, CAPABLE);
  await a.send({ bytes: a.frame(), header: { flags: 0xfe, start: 9999, offset: 9999, mss: 1, buffers: 5 } });
  await plain.send({ bytes: plain.frame(), header: { flags: 1, gso: 1, start: 9999 } });
  await b.expect(a.frame(), plain.frame());
});
