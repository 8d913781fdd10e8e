/** What a guest gets wrong is dropped and counted, and harms nobody else. */
import assert from "node:assert/strict";
import { pattern, test, until } from "../../support/mod.ts";
import { LAYOUTS, readable, writable } from "../../support/raw_ring.ts";
import {
  dropsOf,
  ethernet,
  F,
  Lan,
  largeSegment,
  LONG_RETRIES,
  packet,
  SENDS_OFFLOADS,
  TAKES_OFFLOADS,
  train,
} from "./support/mod.ts";

const changed = ({ bytes, header }, fields) => ({ bytes, header: { ...header, ...fields } });
const partial = packet({ partial: true });
const large = largeSegment({ payload: pattern(3000) });
const large6 = largeSegment({ payload: pattern(3000), v6: true });

for (
  const [name, cause, frame, features = SENDS_OFFLOADS] of [
    ["an empty buffer", "short", { raw: pattern(0) }],
    ["part of a header", "short", { raw: new Uint8Array(11) }],
    ["a header with nothing after it", "short", { bytes: pattern(0) }],
    ["13 bytes", "short", { bytes: ethernet().slice(0, 13) }],
    ["half a tag", "short", { bytes: ethernet({ tags: [1] }).slice(0, 17) }],
    ["a byte more than the MTU", "oversized", { bytes: ethernet({ size: 1501 }) }],
    ["a tag and a byte more than the MTU", "oversized", { bytes: ethernet({ size: 1501, tags: [1] }) }],
    ["segments above the MTU", "oversized", changed(large, { mss: 1461 })],
    ["more than any packet", "oversized", { ...large, bytes: ethernet({ size: 65576 }) }],
    ["a checksum that starts outside", "offload", changed(partial, { start: 0xffff })],
    ["a checksum that ends a byte outside", "offload", changed(partial, { offset: partial.bytes.length - 35 })],
    ["a checksum in the Ethernet header", "offload", changed(partial, { start: 12, offset: 0 })],
    ["a segment size of 0", "offload", changed(large, { mss: 0 })],
    ["headers longer than the frame", "offload", changed(large, { headers: large.bytes.length + 1 })],
    ["no room for a TCP header", "offload", changed(large, { start: large.bytes.length - 19 })],
    ["segmentation without a checksum", "offload", changed(large, { flags: 0 })],
    ["UDP fragmentation", "offload", changed(large, { gso: 3 })],
    ["ECN alone", "offload", changed(large, { gso: 0x80 })],
    ["TSO4 that was not negotiated", "offload", large, F.CSUM | F.HOST_TSO6],
    ["TSO6 that was not negotiated", "offload", large6, F.CSUM | F.HOST_TSO4],
    ["ECN that was not negotiated", "offload", changed(large, { gso: 0x81 }), F.CSUM | F.HOST_TSO4],
    ["a group address as its source", "source", { bytes: ethernet({ from: 0x01005e000001 }) }],
  ]
) {
  test(`a frame with ${name} is returned and counted as ${cause}, and those around it pass`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({ features }, { features: TAKES_OFFLOADS | F.MRG_RXBUF });
    const good = train(4);
    await a.send(good[0], frame, good[1]);
    await a.send({ bytes: good[2], cuts: [5] }, { ...frame, cuts: [5] }, good[3]);
    await b.expect(...good);
    assert.deepEqual([dropsOf(a.port), dropsOf(b.port), lan.errors], [{ [cause]: 2 }, {}, []]);
  });
}

const withByte = ({ bytes, header }, at, value) => ({ bytes: bytes.with(at, value), header });
const tagsOnly = ethernet({ tags: Array(400).fill(1), type: 0x8100, size: 0 });

for (
  const [name, frame] of Object.entries({
    "the other IP version": changed(large, { gso: 4 }),
    "another EtherType": withByte(large, 13, 6),
    "UDP inside": withByte(large, 23, 17),
    "an IP header of another length": withByte(large, 14, 0x46),
    "a TCP header inside the IPv6 header": changed(large6, { start: 34 }),
    "a TCP header that is too short": withByte(large, 46, 0x40),
    "a TCP header that ends outside": withByte(largeSegment({ payload: pattern(0) }), 46, 0xf0),
    "nothing but tags": { ...large, bytes: tagsOnly },
  })
) {
  test(`a large segment with ${name} is not cut`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({ features: SENDS_OFFLOADS }, {});
    await a.send(frame, a.frame());
    await b.expect(a.frame());
    assert.deepEqual([dropsOf(b.port), lan.errors], [{ offload: 1 }, []]);
  });
}

const NOWHERE = 2 ** 40;

for (const layout of LAYOUTS) {
  test(`a malformed transmit buffer stops its queue after the frames before it (${layout})`, async () => {
    await using lan = new Lan();
    const [a, b, c] = await lan.guests({ layout }, {}, {});
    a.add(a.frame());
    a.rings[1].add(readable(NOWHERE, 100));
    a.kick();
    await until(() => a.faults.length);
    await c.send(c.frame());
    await b.expect(a.frame(), c.frame());
    await a.expect(c.frame());
    assert.deepEqual([a.faults, lan.errors.length], [[1], 1]);
  });

  for (const features of [0n, F.MRG_RXBUF]) {
    test(`a malformed receive buffer ${features ? "in a merge" : "in a burst"} takes only its port down (${layout})`, async () => {
      await using lan = new Lan(LONG_RETRIES);
      const [a, b, c] = await lan.guests({}, { layout, features, buffers: 2, room: features ? 50 : 100 }, {});
      if (features) b.post(1, 50);
      b.rings[0].add(writable(NOWHERE, 100));
      await a.send(...train(5));
      await c.expect(...train(5));
      const delivered = features ? 1 : 2;
      await b.expect(...train(delivered));
      assert.deepEqual([b.port.up, dropsOf(b.port)], [false, { down: 5 - delivered }]);
    });
  }

  test(`buffers that face the wrong way carry nothing (${layout})`, async () => {
    await using lan = new Lan();
    const [a, b, c] = await lan.guests({ layout }, { layout, buffers: 0 }, {});
    b.rings[0].add(readable(0x200000, 2000));
    await c.send(c.frame());
    a.rings[1].add(writable(0x200000, 100));
    a.kick();
    await a.rings[1].untilUsed(1);
    assert.deepEqual([dropsOf(a.port), dropsOf(b.port)], [{ short: 1 }, { oversized: 1 }]);
    assert.deepEqual(b.ram.read(0x200000, 100), new Uint8Array(100));
  });
}
