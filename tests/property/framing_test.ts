/** virtio 1.4, 2.7.4 Message Framing. */
import assert from "node:assert/strict";
import { DEVICES } from "../fuzz/devices/mod.ts";
import { type Cutter, WHOLE } from "../fuzz/support/guest.ts";
import { cutAt, Scene, type Serve } from "../fuzz/support/scene.ts";
import { test } from "../support/mod.ts";
import { fc, runs } from "./support.ts";

/** All that the guests and the host see. The seed decides the rings' layouts, the features and the requests. */
async function observe(serve: Serve, seed: number, cutter: Cutter): Promise<unknown> {
  await using scene = new Scene(seed);
  const subject = serve(scene);
  const guests = await scene.attach(subject, cutter);
  const seen = await subject.probe(guests);
  for (const guest of guests) guest.checkMemory();
  assert.deepEqual(scene.reports, []);
  return seen;
}

/** Small offsets fall inside headers. */
const offsets = fc.array(fc.oneof(fc.nat(80), fc.nat(2000)), { maxLength: 12 });
const cuttings = fc.array(fc.record({ offsets, indirect: fc.boolean() }), { minLength: 1, maxLength: 9 });

for (const [name, serve] of Object.entries(DEVICES)) {
  test(`however requests are cut into descriptors, the result is the same: ${name}`, async () => {
    const property = fc.asyncProperty(fc.noShrink(fc.nat()), cuttings, async (seed, cuttings) => {
      let turn = 0;
      const next = () => cuttings[turn++ % cuttings.length];
      const cutter = { cut: (length) => length ? cutAt(length, next().offsets) : [], indirect: () => next().indirect };
      assert.deepEqual(await observe(serve, seed, cutter), await observe(serve, seed, WHOLE));
    });
    // Shrinking a case that fails by never finishing would take minutes.
    await fc.assert(property, { ...runs(25), endOnFailure: true });
  });
}
