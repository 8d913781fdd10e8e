import { BUFFERS_SIZE, RingModel } from "../fuzz/support/ring_model.ts";
import { test } from "../support/mod.ts";
import { LAYOUTS } from "../support/raw_ring.ts";
import { fc, runs } from "./support.ts";

const pieces = (maxLength: number) => fc.array(fc.tuple(fc.nat(BUFFERS_SIZE - 200), fc.nat(200)), { maxLength });
const action = (type: string, weight: number, fields = {}) => ({
  weight,
  arbitrary: fc.record({ type: fc.constant(type), ...fields }),
});

const actions = fc.array(
  fc.oneof(
    action("add", 3, { reads: pieces(4), writes: pieces(4), indirect: fc.boolean() }),
    action("add", 5, { reads: pieces(1), writes: pieces(1), indirect: fc.constant(false) }),
    action("take", 6),
    action("complete", 6, { which: fc.nat(7) }),
    action("publish", 4),
    action("peek", 4, { most: fc.integer({ min: 1, max: 8 }), writable: fc.boolean(), consume: fc.nat(8) }),
    action("putBack", 2),
    action("kicks", 2, { wanted: fc.boolean() }),
    action("restart", 1),
    action("crash", 1),
  ),
  { maxLength: 150, size: "max" },
);

for (const layout of LAYOUTS) {
  test(`a ring agrees with its model through laps, restarts and crashes [${layout}]`, () => {
    const shapes = fc.record({
      layout: fc.constant(layout),
      size: layout === "split" ? fc.constantFrom(1, 2, 4, 8, 16) : fc.integer({ min: 1, max: 16 }),
      inflight: fc.boolean(),
      inOrder: fc.boolean(),
      eventIdx: fc.boolean(),
      start: fc.constantFrom(0, 0xfffc),
    });
    const property = fc.property(shapes, actions, (shape, actions) => {
      using model = new RingModel(shape);
      for (const action of actions) model.apply(action);
      model.checkCanaries();
    });
    fc.assert(property, runs(150));
  });
}
