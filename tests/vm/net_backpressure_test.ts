/** Frames from a real TAP interface, for guests that are slow to post buffers or never do. */
import assert from "node:assert/strict";
import { check } from "../../ffi/libc/errno.ts";
import { Fd } from "../../ffi/libc/fd.ts";
import { libc } from "../../ffi/libc/libc.ts";
import { dropsOf, ethernet, introduce, Lan, mac, train } from "../devices/net/support/mod.ts";
import { cat, test, turns, u16, u32, until } from "../support/mod.ts";
import { ip, testsInNamespace } from "./net/namespace.ts";

const AF_PACKET = 17;
const SOCK_RAW = 3;
const HOST = mac(254);
/** No test outlasts this pause. */
const ENDLESS = { tapPauseMs: 60_000 };

/** Adds an uplink. Its `send` puts frames in the interface's queue, all before the switch can read any. */
async function addUplink(lan, mtu = 1500) {
  const port = lan.network.addTap({ name: "tap0", mtu, onError: ({ message }) => lan.errors.push(message) });
  await ip(`link set tap0 mtu ${mtu} txqueuelen 4000 up`);
  const [{ ifindex }] = JSON.parse(await ip("-json link show tap0"));
  const socket = lan.use(new Fd(check(libc().socket(AF_PACKET, SOCK_RAW, 0), "open a packet socket")));
  const address = cat(u16(AF_PACKET, 0), u32(ifindex), new Uint8Array(12));
  check(libc().bind(socket.raw, address, address.length), "bind a packet socket");
  return { port, send: (frames) => frames.forEach((frame) => assert.equal(socket.write(frame), frame.length)) };
}

const framesFor = (guest, count, size = 996) => train(count, { from: HOST, to: guest.mac, size });
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

await testsInNamespace("an uplink's frames wait for a slow guest, and not for a stuck one", import.meta.url, () => {
  for (const layout of ["split", "packed"]) {
    test(`600 frames of 1,010 bytes all reach a guest that has 128 buffers and is slow (${layout})`, async () => {
      await using lan = new Lan();
      const uplink = await addUplink(lan);
      const guest = await lan.guest({ layout });
      const frames = framesFor(guest, 600);
      uplink.send(frames);
      for (let at = 0; at < frames.length; at += 128) {
        await guest.expect(...frames.slice(at, at + 128));
        await sleep(20);
        guest.post(128);
      }
      assert.deepEqual([dropsOf(guest.port), lan.errors], [{}, []]);
    });
  }

  for (const [count, size] of [[2048, 46], [128, 60_000]]) {
    test(`${count} frames of ${size} bytes, which no backlog holds, stay in the kernel's queue`, async () => {
      await using lan = new Lan(ENDLESS);
      const uplink = await addUplink(lan, 60_000);
      const guest = await lan.guest({ buffers: 0, port: { mtu: 60_000 } });
      const frames = framesFor(guest, count, size);
      uplink.send(frames);
      await until(() => uplink.port.counters.framesIn > 0);
      await turns(20);
      assert.ok(uplink.port.counters.framesIn < count / 3);
      for (let at = 0; at < count; at += 64) {
        guest.post(64, size + 26);
        await guest.expect(...frames.slice(at, at + 64));
      }
      assert.deepEqual([dropsOf(guest.port), lan.errors], [{}, []]);
    });
  }

  test("a stuck guest's neighbour gets its frames, and the guest is waited for again once it takes one", async () => {
    await using lan = new Lan();
    const uplink = await addUplink(lan);
    const [stuck, other] = await lan.guests({ buffers: 0 }, {});
    await introduce(stuck, other);
    uplink.send([...framesFor(stuck, 2000, 46), ...framesFor(other, 10)]);
    await other.expect(...framesFor(other, 10));
    await until(() => stuck.port.counters.drops.full === 2000);
    stuck.post(1);
    uplink.send(framesFor(stuck, 100));
    await stuck.receive(1);
    await sleep(20);
    stuck.post(99);
    await stuck.expect(...framesFor(stuck, 100).slice(1));
  });

  test("a guest that takes a frame now and then cannot keep the uplink paused", async () => {
    await using lan = new Lan();
    const uplink = await addUplink(lan);
    const [slow, other] = await lan.guests({ buffers: 0, size: 1024 }, {});
    await introduce(slow, other);
    uplink.send([...framesFor(slow, 3000, 46), ...framesFor(other, 1)]);
    // Waiting for this guest would take 2,500 buffers.
    for (let posted = 0; other.collect().length === 0; posted++) {
      assert.ok(posted < 1000);
      slow.post(1);
      await sleep(5);
    }
    assert.ok(slow.port.counters.drops.full > 0);
  });

  test("guests talk to each other and to a paused uplink, which resumes when its receiver leaves", async () => {
    await using lan = new Lan(ENDLESS);
    const uplink = await addUplink(lan);
    const [full, a, b] = await lan.guests({ buffers: 0, port: { mac: "52:54:00:00:00:01" } }, {}, {});
    await introduce(a, b);
    uplink.send([...framesFor(full, 1000), ...framesFor(a, 1)]);
    await until(() => uplink.port.counters.framesIn > 500);
    await a.send(a.frame({ to: b.mac }), a.frame({ to: HOST }));
    await b.expect(a.frame({ to: b.mac }));
    await a.expect();
    assert.equal(uplink.port.counters.framesOut, 1);
    full.frontend[Symbol.dispose]();
    await a.expect(...framesFor(a, 1));
  });

  test("an uplink that is shut down while it is paused still delivers what it had read", async () => {
    await using lan = new Lan(ENDLESS);
    const uplink = await addUplink(lan);
    const guest = await lan.guest({ buffers: 0, size: 1024 });
    uplink.send(framesFor(guest, 1000));
    await until(() => uplink.port.counters.framesIn > 512);
    await uplink.port.shutdown();
    guest.post(1000);
    await guest.expect(...framesFor(guest, uplink.port.counters.framesIn));
    assert.deepEqual(lan.errors, []);
  });

  test("with no retries an uplink's frames do not wait either", async () => {
    await using lan = new Lan({ ...ENDLESS, retries: 0 });
    const uplink = await addUplink(lan);
    const guest = await lan.guest();
    uplink.send(framesFor(guest, 1000));
    await until(() => guest.port.counters.drops.full === 1000 - 128);
  });

  test("an uplink cannot take a guest's configured address", async () => {
    await using lan = new Lan();
    const uplink = await addUplink(lan);
    const [a, b] = await lan.guests({ port: { mac: "52:54:00:00:00:01" } }, {});
    uplink.send([ethernet({ from: a.mac })]);
    await until(() => uplink.port.counters.drops.spoofed === 1);
    await b.send(b.frame({ to: a.mac }));
    await a.expect(b.frame({ to: a.mac }));
    assert.equal(uplink.port.counters.framesOut, 0);
  });
});
