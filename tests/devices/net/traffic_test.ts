/** Receivers that are full, and ports and guests that come and go under traffic. */
import assert from "node:assert/strict";
import { fdCount, mappingCount, test, turns, until } from "../../support/mod.ts";
import { LAYOUTS } from "../../support/raw_ring.ts";
import { dropsOf, introduce, Lan, LONG_RETRIES, train } from "./support/mod.ts";

for (const [name, options] of Object.entries({ "the default": {}, no: { retries: 0 }, slow: { retryDelayUs: 3000 } })) {
  test(`with ${name} retries a full port's frames are dropped and counted, and the others get all`, async () => {
    await using lan = new Lan(options);
    const [a, full, c] = await lan.guests({}, { buffers: 3 }, {});
    const frames = train(100);
    await a.send(...frames);
    await c.expect(...frames);
    await until(() => full.port.counters.drops.full === 97);
    full.post(5);
    await a.send(a.frame({ size: 99 }));
    await full.expect(...frames.slice(0, 3), a.frame({ size: 99 }));
    assert.deepEqual([dropsOf(full.port), full.port.counters.framesOut], [{ full: 97 }, 4]);
  });
}

for (const layout of LAYOUTS) {
  test(`frames that wait hold nobody up, outlast their sender, and are not overtaken (${layout})`, async () => {
    await using lan = new Lan(LONG_RETRIES);
    const [a, slow, c] = await lan.guests({}, { layout, buffers: 1 }, {});
    const frames = train(80, { size: 300 });
    await a.send(...frames.map((bytes, i) => ({ bytes, cuts: i < 40 ? [] : [12] })));
    await c.expect(...frames);
    await a.port.shutdown();
    slow.post(30);
    await slow.expect(...frames.slice(0, 31));
    c.add(c.frame());
    c.kick();
    slow.post(60);
    await slow.expect(...frames.slice(31), c.frame());
    assert.deepEqual(dropsOf(slow.port), {});
  });

  test(`a sender and a receiver that pause in the middle of their rings lose and repeat nothing (${layout})`, async () => {
    await using lan = new Lan(LONG_RETRIES);
    const [a, b] = await lan.guests({ layout, size: 1024, buffers: 0 }, { layout, size: 1024, room: 100 });
    const frames = train(1000);
    for (const frame of frames) a.add(frame);
    a.kick();
    await a.startQueue(1, await a.frontend.stopQueue(1));
    await a.send();
    await b.startQueue(0, await b.frontend.stopQueue(0));
    await a.send(a.frame());
    await b.expect(...frames, a.frame());
  });

  test(`a front end that reconnects with a stale base carries on where the rings are (${layout})`, async () => {
    await using lan = new Lan();
    const [a, b] = await lan.guests({ layout, size: 8 }, { layout, size: 8, buffers: 0 });
    for (let round = 0; round < 20; round++) {
      const frames = train(1 + round % 2, { size: 50 + round });
      b.post(frames.length, round % 3 ? [12, 20, 200] : 200);
      await a.send(...frames.map((bytes) => ({ bytes, cuts: [[], [12], [12, 30]][round % 3] })));
      await b.expect(...frames);
      for (const guest of [a, b]) await guest.connect(guest.port.path);
    }
    assert.deepEqual([dropsOf(a.port), dropsOf(b.port), lan.errors], [{}, {}, []]);
  });
}

for (const [limit, size, count] of [["1,024 frames", 46, 1024], ["1 MiB", 8192, 128]]) {
  test(`no more than ${limit} wait for one port`, async () => {
    await using lan = new Lan(LONG_RETRIES);
    const options = { size: 2048, buffers: 0, port: { mtu: 9000 } };
    const [a, b] = await lan.guests(options, options);
    const frames = train(count + 5, { size });
    await a.send(...frames);
    assert.deepEqual(dropsOf(b.port), { full: 5 });
    b.post(count, size + 26);
    await b.expect(...frames.slice(0, count));
  });
}

for (
  const [name, end] of Object.entries({
    "dies": (guest) => guest.frontend[Symbol.dispose](),
    "pauses": (guest) => guest.frontend.stopQueue(0),
    "loses its link": (guest) => guest.port.setLink(false),
    "loses its port": (guest) => guest.port.shutdown(),
  })
) {
  test(`what waits for a guest that ${name} is counted as down`, async () => {
    await using lan = new Lan(LONG_RETRIES);
    const [a, b] = await lan.guests({}, { buffers: 2 });
    await a.send(...train(10));
    await end(b);
    await until(() => !b.port.up);
    assert.deepEqual([dropsOf(b.port), lan.errors], [{ down: 8 }, []]);
  });

  for (const role of ["sender", "receiver"]) {
    test(`a ${role} that ${name} from a callback in the middle of a burst harms nobody`, async () => {
      let seen = 0, ended;
      await using lan = new Lan({ onFrame: () => void (++seen === 5 && (ended = end(victim))) });
      const [a, b, c, d] = await lan.guests({}, {}, {}, {});
      const victim = role === "sender" ? a : b;
      for (const frame of train(20)) a.add(frame);
      a.kick();
      await c.expect(...train(20));
      await ended;
      await until(() => !victim.port.up);
      await d.send(d.frame());
      await c.expect(d.frame());
      assert.deepEqual(lan.errors, []);
    });
  }
}

const refuse = ({ length }) => assert.notEqual(length, 99, "no");
for (const [fails, onFrame] of [["throws", refuse], ["rejects", async (frame) => await refuse(frame)]]) {
  test(`an onFrame that ${fails} is reported, and every frame goes out`, async () => {
    await using lan = new Lan({ onFrame });
    const [a, b] = await lan.guests({}, {});
    await a.send(a.frame(), a.frame({ size: 85 }), a.frame());
    await b.expect(a.frame(), a.frame({ size: 85 }), a.frame());
    assert.deepEqual(lan.errors, ["no"]);
  });
}

test("a port can be added, and the whole switch shut down, from a callback", async () => {
  let added, closed;
  await using lan = new Lan({
    onFrame: ({ length }) => length === 60 ? added ??= lan.port() : closed = lan.network.shutdown(),
  });
  const a = await lan.guest();
  await a.send(a.frame());
  const b = await lan.attach(added);
  await a.send(a.frame({ size: 50 }));
  await closed;
  await b.expect(a.frame({ size: 50 }));
  assert.deepEqual([a.port.up, b.port.up, lan.errors], [false, false, []]);
});

test("ports come and go while two others lose nothing, and leave no fd or mapping", async () => {
  await using lan = new Lan();
  const [a, b] = await lan.guests({}, { layout: "packed", buffers: 0 });
  await introduce(b);
  const before = [fdCount(), mappingCount()];
  let visits = 0;
  const traffic = async () => {
    while (visits < 10) {
      const frames = [...train(5), ...train(5, { to: b.mac })];
      b.post(10, 100);
      await a.send(...frames);
      await b.expect(...frames);
    }
  };
  const visitors = async () => {
    for (; visits < 10; visits++) {
      using visitor = await lan.guest({ size: 8 });
      await visitor.receive();
      await visitor.port.shutdown();
    }
  };
  await Promise.all([traffic(), visitors().finally(() => visits = 10)]);
  await turns();
  assert.deepEqual([fdCount(), mappingCount(), lan.errors], [...before, []]);
});

for (const size of [300, 9000]) {
  test(`a backlog that never empties carries many times its size in frames of ${size} bytes`, async () => {
    await using lan = new Lan(LONG_RETRIES);
    const options = { buffers: 0, port: { mtu: 9000 } };
    const [a, b] = await lan.guests(options, options);
    const frames = train(size === 300 ? 2150 : 350, { size });
    await a.send(...frames.slice(0, 50));
    for (let at = 50; at < frames.length; at += 60) {
      await a.send(...frames.slice(at, at + 60));
      b.post(60, size + 26);
      await b.expect(...frames.slice(at - 50, at + 10));
    }
    assert.deepEqual(dropsOf(b.port), {});
  });
}
