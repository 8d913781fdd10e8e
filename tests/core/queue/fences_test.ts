/** An emulator cannot show a missing barrier. This checks which accesses are atomic when the code believes it is on arm64. */
import assert from "node:assert/strict";
import { runScript, test } from "../../support/mod.ts";
import { LAYOUTS } from "../../support/raw_ring.ts";

/** Peeks at two buffers and consumes them. Returns the atomic accesses, with each word's place in the ring. */
function atomicAccesses(layout) {
  return runScript(
    `
    const { build } = Deno;
    const pretend = (value) => Object.defineProperty(Deno, "build", { value, configurable: true });
    pretend({ ...build, arch: "aarch64" });
    await import("~/core/queue/fences.ts");
    pretend(build);
    const { Rig } = await import("~/tests/support/rig.ts");
    const { DATA, readable } = await import("~/tests/support/raw_ring.ts");
    await using rig = await Rig.start({ layout: "${layout}" });
    for (let i = 0; i < 2; i++) rig.ring.add(readable(DATA, 8));
    const accesses = [];
    for (const name of ["load", "store", "add"]) {
      const real = Atomics[name];
      Atomics[name] = (words, index, value) => {
        const address = words.byteOffset + index * words.BYTES_PER_ELEMENT;
        const part = ["device", "driver", "descriptors"].find((part) => address >= rig.ring.setup[part]);
        accesses.push(name + " " + part + "+" + (address - rig.ring.setup[part]));
        return real(words, index, value);
      };
    }
    rig.queue.consume(rig.queue.peek(2, false).count);
    rig.queue.flush();
    console.log(accesses.join(", "));`,
    { flags: ["-A"] },
  );
}

const EXPECTED = {
  split: "load driver+2, store device+2, load driver+0",
  packed: "load descriptors+14, load descriptors+30, store descriptors+14, load driver+2",
};

for (const layout of LAYOUTS) {
  test(`on arm64 the direct path acquires what it takes and releases what it returns (${layout})`, async () => {
    assert.equal(await atomicAccesses(layout), EXPECTED[layout]);
  });
}
