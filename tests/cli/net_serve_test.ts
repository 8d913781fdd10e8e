/** vhost-user-net at work. */
import assert from "node:assert/strict";
import { VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { attach, serve } from "../devices/net/support/executable.ts";
import { ethernet, F, mac, train } from "../devices/net/support/mod.ts";
import { cat, fromHex, u32, until } from "../support/mod.ts";
import { LAYOUTS } from "../support/raw_ring.ts";
import { untilAsleep } from "../support/usage.ts";
import { sceneTest } from "./executable.ts";

const TWO = "--socket-path a --socket-path b";

sceneTest("the flags and keys reach the ports, and SIGTERM removes the sockets", async (scene) => {
  const child = await serve(
    scene,
    "--iommu --mtu 100 --queue-pairs 2 --disable offloads+packed --socket-path trunk"
      + " --port socket=a,vlan=10,mac=02:00:00:00:00:07 --port socket=b,vlan=10,vlan-strip=off",
  );
  const [trunk, a, b] = await Array.fromAsync(["trunk", "a", "b"], (socket) => attach(scene, socket));
  const watched = F.CSUM | F.GUEST_TSO4 | F.MRG_RXBUF | VIRTIO_F_RING_PACKED | VIRTIO_F_ACCESS_PLATFORM;
  assert.equal(a.frontend.offeredFeatures & watched, F.MRG_RXBUF | VIRTIO_F_ACCESS_PLATFORM);
  assert.deepEqual(await a.frontend.readConfig(0, 12), fromHex("020000000007 0100 0200 6400"));
  await a.send(ethernet({ size: 101 }), ethernet());
  for (const guest of [trunk, b]) await guest.expect(ethernet({ tags: [10] }));
  assert.deepEqual(child.stderr.match(/mac=\S+/g), [
    "mac=52:54:00:00:00:01",
    "mac=02:00:00:00:00:07",
    "mac=52:54:00:00:00:03",
  ]);
  assert.deepEqual([await child.kill(), scene.files, child.stdout], [0, [], ""]);
});

sceneTest("--rx-retry-num and --rx-retry-delay keep a frame until its receiver has room", async (scene) => {
  await serve(scene, `${TWO} --socket-path c --rx-retry-num 100 --rx-retry-delay 1000000`);
  const [a, b, c] = [await attach(scene, "a"), await attach(scene, "b", { buffers: 0 }), await attach(scene, "c")];
  for (const frame of train(20)) {
    await a.send(frame);
    await c.expect(frame);
  }
  b.post(20);
  await b.expect(...train(20));
});

sceneTest(
  "--stats prints each port's counters, also at the end, and --poll holds up no timer or signal",
  async (scene) => {
    const child = await serve(scene, `${TWO} --socket-path c --stats 1 --rx-retry-num 0 --poll`);
    const a = await attach(scene, "a");
    await attach(scene, "b", { buffers: 2 });
    await a.send(...train(3), ethernet().slice(0, 13), ethernet({ size: 1501 }));
    const report = (frames) =>
      `a: up, in ${frames} frames ${60 * frames} bytes, out 0 frames 0 bytes, drops short=1 oversized=1\n`
      + `b: up, in 0 frames 0 bytes, out 2 frames 120 bytes, drops full=${frames - 2}\n`
      + "c: down, in 0 frames 0 bytes, out 0 frames 0 bytes, drops none\n";
    await until(() => child.stdout.endsWith(report(3)));
    // There is no kick for this one.
    a.add(ethernet());
    await a.rings[1].untilUsed(6);
    assert.deepEqual([await child.kill("SIGINT"), scene.files], [0, []]);
    assert.ok(child.stdout.endsWith(report(4)), child.stdout);
  },
);

sceneTest("--pcap writes each frame once, with its tag, to a file of the owner's alone", async (scene) => {
  const started = Math.floor(Date.now() / 1000);
  const child = await serve(scene, "--port socket=a,vlan=5 --socket-path b --pcap out");
  const [a, b] = [await attach(scene, "a"), await attach(scene, "b")];
  await a.send(ethernet());
  await until(() => Deno.statSync(scene.dir.join("out")).size === 24 + 16 + 64);
  await b.send({ bytes: ethernet({ from: mac(2), size: 1500 }), cuts: [20] });
  assert.equal(await child.kill(), 0);

  const file = Deno.readFileSync(scene.dir.join("out"));
  const record = (at, bytes) => {
    const [seconds, microseconds] = new Uint32Array(file.slice(at, at + 8).buffer);
    assert.ok(Math.abs(seconds - started) < 3600 && microseconds < 1e6);
    return cat(u32(seconds, microseconds, bytes.length, bytes.length), bytes);
  };
  const header = fromHex("d4c3b2a1 0200 0400 00000000 00000000 00000400 01000000");
  assert.deepEqual(
    file,
    cat(header, record(24, ethernet({ tags: [5] })), record(104, ethernet({ from: mac(2), size: 1500 }))),
  );
  assert.equal(Deno.statSync(scene.dir.join("out")).mode & 0o777, 0o600);
});

sceneTest("a capture larger than the writer's buffer is whole", async (scene) => {
  const child = await serve(scene, "--socket-path a --mtu 65535 --pcap out");
  const frames = train(40, { size: 65535 });
  await (await attach(scene, "a")).send(...frames);
  await child.kill();
  const file = Deno.readFileSync(scene.dir.join("out"));
  assert.equal(file.length, 24 + 40 * 65565);
  frames.forEach((frame, i) => assert.deepEqual(file.slice(40 + i * 65565, 24 + (i + 1) * 65565), frame));
});

sceneTest("a full disk ends the capture with one message, and not the traffic", async (scene) => {
  const child = await serve(scene, `${TWO} --pcap /dev/full`);
  const [a, b] = [await attach(scene, "a"), await attach(scene, "b")];
  await a.send(...train(3));
  await b.expect(...train(3));
  assert.equal(await child.kill(), 0);
  const errors = child.lines.filter((line) => /ERROR/.test(line));
  assert.equal(errors.length, 1);
  assert.match(errors[0], /The capture in \/dev\/full has ended: .*No space left/);
});

for (const layout of LAYOUTS) {
  sceneTest(`traffic goes on after SIGKILL and a restart with a stale base (${layout})`, async (scene) => {
    const flags = `${TWO} --rx-retry-num 1000000`;
    let child = await serve(scene, flags);
    const [a, b] = [
      await attach(scene, "a", { layout, size: 16 }),
      await attach(scene, "b", { layout, size: 16, buffers: 0 }),
    ];
    for (let round = 0; round < 3; round++) {
      for (let lap = 0; lap < 3; lap++) {
        b.post(5, lap === round ? 200 : [12, 200]);
        await a.send(...train(5).map((bytes) => ({ bytes, cuts: lap === round ? [] : [12, 30] })));
        await b.expect(...train(5));
      }
      await child.kill("SIGKILL");
      // The guest carries on while there is no switch.
      if (round === 1) a.add(ethernet({ size: 99 }));
      child = await serve(scene, flags);
      await b.connect(scene.dir.join("b"));
      await a.connect(scene.dir.join("a"));
      b.post(1);
      await a.send(...round === 1 ? [] : [ethernet({ size: 99 })]);
      await b.expect(ethernet({ size: 99 }));
    }
    assert.doesNotMatch(child.stderr, /ERROR/);
  });
}

sceneTest("an idle switch does no work, even with a receiver that is full", async (scene) => {
  const child = await serve(scene, `${TWO} --pcap out`);
  const [a, b] = [await attach(scene, "a"), await attach(scene, "b", { layout: "packed", buffers: 1 })];
  await a.send(...train(50));
  await untilAsleep(child.pid);
  await b.send(ethernet({ from: mac(2) }));
  await a.expect(ethernet({ from: mac(2) }));
});

sceneTest("--poll stops spinning when the last guest has left", async (scene) => {
  const child = await serve(scene, `${TWO} --poll`);
  using a = await attach(scene, "a");
  await a.send(ethernet());
  a.frontend[Symbol.dispose]();
  await untilAsleep(child.pid);
});
