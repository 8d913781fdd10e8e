/** vhost-user-net at work. */
import assert from "node:assert/strict";
import {
  VHOST_USER_PROTOCOL_F_RARP,
  VHOST_USER_PROTOCOL_F_REPLY_ACK,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_RING_PACKED,
} from "../../mod.ts";
import { attach, serve, spawn } from "../devices/net/support/executable.ts";
import { ethernet, F, join, mac, train } from "../devices/net/support/mod.ts";
import { cat, fromHex, u32, until } from "../support/mod.ts";
import { LAYOUTS } from "../support/raw_ring.ts";
import { untilAsleep } from "../support/usage.ts";
import { sceneTest } from "./executable.ts";

const TWO = "--socket-path a --socket-path b";
const PCAP_HEADER = fromHex("d4c3b2a1 0200 0400 00000000 00000000 00000400 01000000");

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
  assert.deepEqual(
    file,
    cat(PCAP_HEADER, record(24, ethernet({ tags: [5] })), record(104, ethernet({ from: mac(2), size: 1500 }))),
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

async function serveWithFifo(scene, more = "") {
  assert.ok((await new Deno.Command("mkfifo", { args: [scene.dir.join("fifo")] }).output()).success);
  Deno.symlinkSync("fifo", scene.dir.join("link"));
  const child = await serve(scene, `${TWO} --pcap link ${more}`);
  assert.match(child.stderr, /INFO +pcap: Waiting for a reader of link/);
  return [child, await attach(scene, "a"), await attach(scene, "b", { room: 66000 })];
}

/** Reads `length` bytes, and then ends the switch and reads the rest. */
async function readFifo(scene, child, length) {
  const parts = [];
  for await (const part of (await Deno.open(scene.dir.join("fifo"))).readable) {
    parts.push(part);
    if ((length -= part.length) === 0) assert.equal(await child.kill(), 0);
  }
  return join(...parts);
}

sceneTest("--pcap keeps the header and the first frames for a FIFO's reader, while traffic goes on", async (scene) => {
  const [child, a, b] = await serveWithFifo(scene);
  await a.send(...train(3));
  await b.expect(...train(3));
  const file = await readFifo(scene, child, 24 + 3 * 76);
  assert.deepEqual(file.slice(0, 24), PCAP_HEADER);
  assert.deepEqual([0, 1, 2].map((i) => file.slice(40 + i * 76, 100 + i * 76)), train(3));
  assert.doesNotMatch(child.stderr, /ERROR|WARN/);
});

sceneTest("a FIFO's late reader gets 1 MiB of whole frames, and the log counts the rest", async (scene) => {
  const [child, a, b] = await serveWithFifo(scene, "--mtu 65535");
  await a.send(...train(20, { size: 65535 }));
  assert.equal((await b.receive(20)).length, 20);
  const file = await readFifo(scene, child, 24 + 15 * 65565);
  assert.deepEqual([file.slice(0, 24), file.length], [PCAP_HEADER, 24 + 15 * 65565]);
  assert.match(child.stderr, /The reader of link was too slow for 5 frames\n/);
});

sceneTest("a FIFO that nobody ever reads does not delay the end, and a socket is not waited for", async (scene) => {
  const [child] = await serveWithFifo(scene);
  const refused = spawn(scene, "--socket-path c --pcap a");
  assert.equal(await refused.exited(), 1);
  assert.match(refused.stderr, /Cannot open a: No such device/);
  assert.equal(await child.kill(), 0);
  assert.match(child.stderr, /The capture is lost: no reader has opened link/);
});

sceneTest("a port's first drop of each cause is logged at once, with its cure", async (scene) => {
  const child = await serve(
    scene,
    "--port socket=a,vlan=5,mac=52:54:00:00:00:01,spoof-check=on --port socket=b,mtu=100 --socket-path c",
  );
  const a = await attach(scene, "a", { features: F.CSUM });
  await attach(scene, "b");
  const c = await attach(scene, "c");
  const cases = [
    [a, ethernet({ size: 1501 }), /WARN +a: .* Raise --mtu or this port's mtu=, now 1500.*"oversized"/],
    [a, ethernet({ size: 101 }), /WARN +b: .* Raise --mtu or this port's mtu=, now 100\b.*"oversized"/],
    [a, ethernet().slice(0, 13), /WARN +a: .*"short"/],
    [a, { bytes: ethernet(), header: { flags: 1, start: 999 } }, /WARN +a: .*--disable offloads.*"offload"/],
    [a, ethernet({ tags: [6] }), /WARN +a: .*than 5. Without vlan=.*"vlan"/],
    [a, ethernet({ from: 0 }), /WARN +a: .*"source"/],
    [a, ethernet({ from: mac(2) }), /WARN +a: .*not 52:54:00:00:00:01.*spoof-check=off.*"spoofed"/],
    [c, ethernet({ tags: [5] }), /WARN +c: .*another port's mac=.*"spoofed"/],
  ];
  for (const [guest, frame, line] of cases) {
    await guest.send(frame, frame);
    await child.logged(line);
    await guest.send(frame);
  }
  await child.kill();
  assert.equal(child.lines.filter((line) => /WARN|ERROR/.test(line)).length, cases.length);
});

sceneTest("the drops of a healthy network are logged as information", async (scene) => {
  const child = await serve(scene, TWO);
  const a = await attach(scene, "a");
  await a.send(ethernet(), ethernet({ to: 0x0180c200000e }));
  await child.logged(/INFO +a: .*normal.*"unreachable"/);
  await child.logged(/INFO +a: .*LLDP.*"linkLocal"/);
  await attach(scene, "b", { buffers: 0 });
  await a.send(ethernet());
  await child.logged(/INFO +b: .*--rx-retry-num.*"full"/);
  assert.doesNotMatch(child.stderr, /WARN|ERROR/);
});

sceneTest("the log says what XDP needs behind a monitor that keeps the control queue", async (scene) => {
  const child = await serve(scene, TWO);
  const frontend = { protocolFeatures: VHOST_USER_PROTOCOL_F_RARP | VHOST_USER_PROTOCOL_F_REPLY_ACK };
  await attach(scene, "a", { frontend });
  await attach(scene, "b", { frontend, features: F.GUEST_CSUM });
  assert.match(await child.logged(/XDP/), /INFO +b: .*--disable guest-csum/);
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
