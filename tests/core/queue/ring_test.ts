/** Ring layouts, positions and notifications. The literal bytes follow virtio 1.4, 2.7 and 2.8. */
import assert from "node:assert/strict";
import { Notifications } from "../../../core/device/notifications.ts";
import { drain } from "../../../ffi/kernel/eventfd.ts";
import { Driver, VIRTIO_F_EVENT_IDX, VIRTIO_F_VERSION_1 } from "../../../mod.ts";
import { BackEnd, echo } from "../../support/back_end.ts";
import { fromHex, pattern, test, u16, until } from "../../support/mod.ts";
import { DATA, LAYOUTS, RawRing, writable } from "../../support/raw_ring.ts";
import { featuresFor, Rig } from "../../support/rig.ts";

const BUFFER = writable(DATA, 8);

/** Completes `count` requests in one burst, and says whether that signalled the driver. */
function burstSignals(rig, count = 1) {
  drain(rig.started[0].callFd);
  for (let i = 0; i < count; i++) rig.queue.complete(rig.take(BUFFER));
  rig.queue.flush();
  assert.ok(rig.ring.used.length >= count);
  return drain(rig.started[0].callFd);
}

test("a split ring has the specified bytes", async () => {
  await using rig = await Rig.start({ size: 4, device: { queues: [echo] } });
  const { descriptors, driver, device } = rig.ring.setup;
  rig.ram.write(DATA, pattern(3));
  rig.ram.write(descriptors + 16, fromHex("0001100000000000 08000000 0200 0000"));
  rig.ram.write(descriptors + 48, fromHex("0000100000000000 03000000 0100 0100"));
  rig.ram.write(driver, fromHex("0000 0100 0300"));
  rig.started[0].kick();
  await until(() => rig.ram.word(device + 2));
  assert.deepEqual(rig.ram.read(device + 2, 10), fromHex("0100 03000000 03000000"));
  assert.deepEqual(rig.ram.read(DATA + 0x100, 3), pattern(3));
});

test("a packed ring has the specified bytes, on both laps", async () => {
  await using rig = await Rig.start({ layout: "packed", size: 2, device: { queues: [echo] } });
  const { descriptors } = rig.ring.setup;
  const exchange = async (text) => {
    rig.ram.write(descriptors, fromHex(text));
    const flags = rig.ram.word(descriptors + 14);
    rig.started[0].kick();
    await until(() => rig.ram.word(descriptors + 14) !== flags);
    return rig.ram.read(descriptors + 8, 8).toHex();
  };
  const firstLap = "0000100000000000 03000000 ffff 8100  0001100000000000 08000000 3412 8200";
  assert.equal(await exchange(firstLap), "03000000" + "3412" + "8280");
  assert.equal(await exchange("0000100000000000 03000000 0700 0080"), "00000000" + "0700" + "0000");
  assert.equal(await rig.frontend.stopQueue(0), 0x0001_0001);
});

for (
  const [layout, queueSize, eventIdx, total] of [
    ["split", 64, true, 70_000],
    ["split", 1, true, 300],
    ["split", 16, false, 3000],
    ["packed", 100, true, 70_000],
    ["packed", 1, true, 300],
    ["packed", 3, true, 1000],
    ["packed", 7, false, 3000],
  ]
) {
  test(`${total} requests cross a ${layout} ring of ${queueSize}${eventIdx ? " with EVENT_IDX" : ""}`, async () => {
    await using backEnd = new BackEnd({ queues: [(request) => request.writeUint32(request.readUint32() + 1)] });
    const features = featuresFor(layout) | (eventIdx ? VIRTIO_F_EVENT_IDX : 0n);
    await using driver = await Driver.attach(backEnd.path, { features, queueSize });
    const [queue] = driver.queues;
    let next = 0;
    let correct = 0;
    for (let i = 0; i < queueSize; i++) {
      const buffer = driver.allocate(4);
      const word = new Uint32Array(buffer.bytes.buffer, buffer.bytes.byteOffset, 1);
      const send = () => {
        const number = word[0] = next++;
        queue.add([buffer], [buffer], (length) => {
          if (length === 4 && word[0] === number + 1) correct++;
          if (next < total) send();
        });
      };
      send();
    }
    queue.kick();
    await until(() => correct === total, 30_000);
    const position = await driver.frontend.stopQueue(0) & 0xffff;
    const packedPosition = total % queueSize | (Math.floor(total / queueSize) % 2 ? 0 : 0x8000);
    assert.equal(position, layout === "split" ? total % 65536 : packedPosition);
    assert.deepEqual(backEnd.errors, []);
  });
}

test("a split ring obeys NO_INTERRUPT", async () => {
  await using rig = await Rig.start();
  assert.equal(burstSignals(rig), true);
  rig.ram.write(rig.ring.setup.driver, u16(1));
  assert.equal(burstSignals(rig), false);
});

test("a split ring signals only as it passes used_event, also across 65536", async () => {
  await using rig = await Rig.connect({ features: VIRTIO_F_EVENT_IDX });
  const { driver, device } = rig.ring.setup;
  rig.ring.skipTo(65533);
  await rig.startQueue({ base: 65533 });
  // With EVENT_IDX the flags mean nothing.
  rig.ram.write(driver, u16(1));
  rig.ram.write(driver + 4 + 2 * 8, u16(65535));
  assert.deepEqual([2, 2, 1].map((count) => burstSignals(rig, count)), [false, true, false]);
  assert.equal(rig.ram.word(device + 2), 2);
});

test("a packed ring obeys each kind of event suppression", async () => {
  await using rig = await Rig.start({ layout: "packed", size: 5, features: VIRTIO_F_EVENT_IDX });
  const suppress = (position, flags) => rig.ram.write(rig.ring.setup.driver, u16(position, flags));
  assert.equal(burstSignals(rig), true);
  suppress(0, 1);
  assert.equal(burstSignals(rig), false);
  // Slot 3 of the second lap, so not slot 3 of the first.
  suppress(3, 2);
  assert.deepEqual([2, 4, 1, 1].map((count) => burstSignals(rig, count)), [false, false, true, false]);
  suppress(0x8004, 2);
  assert.deepEqual([4, 3].map((count) => burstSignals(rig, count)), [false, true]);
});

for (const layout of LAYOUTS) {
  test(`kicks are off while the handler runs, and on once the ring is empty (${layout})`, async () => {
    const flags = () => rig.ram.word(rig.ring.setup.device + (layout === "packed" ? 2 : 0));
    const seen = [];
    await using rig = await Rig.connect({ layout, device: { queues: [() => void seen.push(flags())] } });
    await rig.startQueue();
    for (let count = 1; count <= 3; count++) {
      rig.submit(BUFFER);
      await rig.ring.untilUsed(count);
      await until(() => flags() === 0);
    }
    assert.deepEqual(seen, [1, 1, 1]);
  });

  test(`a buffer added just as kicks come back on needs no kick (${layout})`, async () => {
    await using rig = await Rig.start({ layout, device: { queues: [echo] } });
    // The driver gets in after the last look at the ring, and before the store that asks for kicks.
    using stack = new DisposableStack();
    const arm = stack.adopt(Notifications.prototype.arm, (real) => Notifications.prototype.arm = real);
    Notifications.prototype.arm = function() {
      if (rig.ring.used.length === 1) rig.ring.add(BUFFER);
      arm.call(this);
    };
    rig.submit(BUFFER);
    await rig.ring.untilUsed(2);
    assert.deepEqual(rig.ring.usedIds, [0, 1]);
  });

  test(`requests that are put back come again in order (${layout})`, async () => {
    await using rig = await Rig.start({ layout });
    const { queue } = rig;
    const [a, b, c] = [rig.take(writable(DATA, 1)), rig.take(BUFFER, BUFFER), rig.take(writable(DATA, 3))];
    queue.putBack(b);
    assert.equal(queue.take(), b);
    c.writeUint8(1);
    rig.finish(a);
    queue.putBack(c);
    queue.putBack(b);
    const again = [queue.take(), queue.take()];
    assert.deepEqual([...again.map((chain) => chain.writable), queue.take()], [16, 3, undefined]);
    for (const chain of again.reverse()) rig.finish(chain);
    assert.deepEqual(rig.ring.used, [{ id: 0, length: 0 }, { id: 3, length: 0 }, { id: 1, length: 0 }]);
  });
}

const AVAIL_EVENT = 4 + 8 * 8;

test("avail_event follows the ring with EVENT_IDX, and where the front end hides the features", async () => {
  for (const [features, startsEnabled] of [[VIRTIO_F_EVENT_IDX | VIRTIO_F_VERSION_1, false], [0n, true]]) {
    await using rig = await Rig.connect({ device: { queues: [echo], startsEnabled } });
    await rig.frontend.setFeatures(features);
    await rig.startQueue();
    for (let i = 0; i < 3; i++) rig.submit(BUFFER);
    await until(() => rig.ram.word(rig.ring.setup.device + AVAIL_EVENT) === 3);
    assert.equal(rig.ring.used.length, 3);
  }
});

test("without EVENT_IDX the word after the used ring is the guest's, where SeaBIOS keeps its ring's size", async () => {
  for (const startsEnabled of [false, true]) {
    await using rig = await Rig.connect({ device: { queues: [echo], startsEnabled } });
    rig.ram.write(rig.ring.setup.device + AVAIL_EVENT, u16(256));
    await rig.startQueue();
    for (let i = 0; i < 3; i++) rig.submit(BUFFER);
    await rig.ring.untilUsed(3);
    await rig.frontend.stopQueue(0);
    assert.equal(rig.ram.word(rig.ring.setup.device + AVAIL_EVENT), 256);
  }
});

test("base 0 starts a new packed ring, with or without buffers on it", async () => {
  for (const early of [0, 3, 8]) {
    await using rig = await Rig.connect({ layout: "packed", device: { queues: [echo] } });
    for (let i = 0; i < early; i++) rig.ring.add(BUFFER);
    await rig.startQueue({ base: 0 });
    await rig.ring.untilUsed(early);
    rig.submit(BUFFER);
    assert.equal((await rig.ring.untilUsed(early + 1)).length, early + 1);
  }
});

for (const [slots, waiting] of [[1, 0], [1, 8], [4, 1], [8, 0], [8, 1]]) {
  test(`base 0 resumes a packed ring after a lap of chains of ${slots}, with ${waiting} waiting`, async () => {
    await using rig = await Rig.start({ layout: "packed" });
    for (let i = 0; i < 8 / slots; i++) rig.finish(rig.take(...Array(slots).fill(BUFFER)));
    assert.equal(await rig.frontend.stopQueue(0), 0);
    for (let i = 0; i < waiting; i++) rig.ring.add(writable(DATA, 20 + i));
    rig.backEnd.news();
    await rig.startQueue({ base: 0 });
    for (let i = 0; i < waiting; i++) {
      const chain = rig.queue.take();
      assert.equal(chain.writable, 20 + i);
      rig.finish(chain);
    }
    assert.equal(rig.queue.take(), undefined);
    rig.finish(rig.take(BUFFER));
    assert.deepEqual([rig.ring.used.length, rig.backEnd.news()], [8 / slots + waiting + 1, "enable 0, ready"]);
  });
}

test("a new packed ring with base 0 is a reset, even if the old one stopped at 0", async () => {
  await using rig = await Rig.start({ layout: "packed" });
  rig.finish(rig.take(...Array(8).fill(BUFFER)));
  assert.equal(await rig.frontend.stopQueue(0), 0);
  rig.rings[0] = new RawRing(rig.ram, "packed");
  rig.backEnd.news();
  await rig.startQueue({ base: 0 });
  rig.finish(rig.take(BUFFER));
  assert.deepEqual([rig.ring.usedIds, rig.backEnd.news()], [[0], "reset, enable 0, ready"]);
});

test("a packed base with only its low half stands for both, and both come back", async () => {
  await using rig = await Rig.connect({ layout: "packed" });
  await rig.startQueue({ base: 0x8000 });
  rig.finish(rig.take(BUFFER, BUFFER));
  assert.deepEqual(rig.ring.usedIds, [0]);
  assert.equal(await rig.frontend.stopQueue(0), 0x8002_8002);
});

test("a packed base keeps its available and used halves apart", async () => {
  await using rig = await Rig.connect({ layout: "packed" });
  await rig.startQueue({ base: 0x8006_0001 });
  assert.equal(await rig.frontend.stopQueue(0), 0x8006_0001);
});

test("a driver that offers one head again and again gets no more requests out than its ring holds", async () => {
  await using rig = await Rig.start({ size: 2 });
  const held = [rig.take(BUFFER), rig.take(BUFFER)];
  assert.equal(rig.take(BUFFER), undefined);
  rig.finish(held[0]);
  assert.equal(rig.queue.take().writable, 8);
});
