import assert from "node:assert/strict";
import { eventfd } from "../../../ffi/kernel/eventfd.ts";
import { SHUT_WR, shutdown } from "../../../ffi/libc/socket.ts";
import { ProtocolError, SharedMemory, VIRTIO_F_RING_PACKED } from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { cat, fdCount, mappingCount, startScript, tempDir, test, u16, u32, u64 } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";

const { frame, RawClient } = R;
const table = (...regions) => frame(R.SET_MEM_TABLE, cat(u32(regions.length, 0), u64(...regions.flat())));
const PAGE = [0, 4096, 0x7000, 0];

/** The bytes, the reason that must be reported, and the fds: m for a page of memory and e for an eventfd. */
const MESSAGES = {
  "half a header": [u32(1), /closed inside its header/, "e"],
  "half a payload": [u32(2, 1, 8, 0), /closed inside its payload/, "e"],
  "version 2": [frame(1, R.NOTHING, 2), /version is 2/, "e"],
  "a reply": [frame(1, R.NOTHING, R.REPLY), /marked as a reply/],
  "a payload of 4 GiB": [u32(2, 1, 0xffffffff), /over the limit/, "ee"],
  "a short payload": [frame(R.SET_FEATURES, u32(0)), /4 bytes instead of 8/],
  "a long payload": [frame(R.SET_VRING_ADDR, new Uint8Array(48)), /48 bytes instead of 40/],
  "an fd that does not belong": [frame(R.GET_FEATURES), /1 fds instead of 0/, "e"],
  "a missing fd": [frame(R.SET_VRING_KICK, u64(0)), /0 fds instead of 1/],
  "an fd despite bit 8": [frame(R.SET_VRING_CALL, u64(0x100)), /1 fds instead of 0/, "e"],
  "32 fds in place of one": [frame(R.SET_VRING_ERR, u64(0)), /32 fds instead of 1/, "e".repeat(32)],
  "a file as a kick fd": [frame(R.SET_VRING_KICK, u64(0)), /Cannot watch an fd/, "m"],
  "a bad queue index": [frame(R.SET_VRING_NUM, u32(1, 8)), /no queue 1/],
  "a bad queue index with an fd": [frame(R.SET_VRING_CALL, u64(255)), /no queue 255/, "e"],
  "stray bits in a queue index": [frame(R.SET_VRING_CALL, u64(0x200)), /not a queue index/, "e"],
  "an enabling by 2": [frame(R.SET_VRING_ENABLE, u32(0, 2)), /neither 0 nor 1/],
  "a ring format that was not offered": [frame(R.SET_FEATURES, u64(1n << 34n)), /RING_PACKED was not offered/],
  "a count of regions past the payload": [frame(R.SET_MEM_TABLE, u32(0xffffffff, 0)), /too few/, "m"],
  "a region without its fd": [table(PAGE, [4096, 4096, 0, 0]), /1 fds instead of 2/, "m"],
  "overlapping regions": [table(PAGE, [4095, 4096, 0, 0]), /overlap/, "mm"],
  "a region longer than its file": [table(PAGE, [4096, 4096, 0, 1]), /only 4096 bytes/, "mm"],
  "an empty region": [table([0, 0, 0, 0]), /empty/, "m"],
  "a guest address that overflows": [table([-1, 4096, 0, 0]), /guest address .* past 2\^53/, "m"],
  "a user address that overflows": [table([0, 4096, -1, 0]), /user address .* past 2\^53/, "m"],
  "an offset that overflows": [table([0, 4096, 0, -4096]), /file offset .* past 2\^53/, "m"],
  "16 TiB of memory": [table([0, 2 ** 44, 0, 0]), /over 8 TiB/, "m"],
  "an eventfd as memory": [table(PAGE), /Cannot map/, "e"],
  "the removal of an unknown region": [frame(R.REM_MEM_REG, u64(0, ...PAGE)), /no region/, "m"],
  "a log longer than its file": [frame(R.SET_LOG_BASE, u64(4097, 0)), /only 4096 bytes/, "m"],
  "a log without its fd": [frame(R.SET_LOG_BASE, u64(8, 0)), /0 fds instead of 1/],
  "a back-end channel that is no socket": [frame(R.SET_BACKEND_REQ_FD), /Cannot use fd/, "e"],
  "inflight memory for no queue": [frame(R.SET_INFLIGHT_FD, cat(u64(64, 0), u16(0, 8))), /0 queues/, "m"],
  "misaligned inflight memory": [frame(R.SET_INFLIGHT_FD, cat(u64(64, 4), u16(1, 2))), /multiple of 8/, "m"],
};

for (const [name, [bytes, reason, letters = ""]] of Object.entries(MESSAGES)) {
  test(`${name} ends the connection, leaks nothing, and the next front end is served`, async () => {
    await using backEnd = new BackEnd({}, { disableFeatures: VIRTIO_F_RING_PACKED });
    using memory = new SharedMemory(4096), event = eventfd();
    const before = [fdCount(), mappingCount()];
    {
      using client = new RawClient(backEnd.path);
      client.write(bytes, [...letters].map((letter) => letter === "m" ? memory.fd : event.raw));
      if (name.startsWith("half")) shutdown(client.socket, SHUT_WR);
      assert.equal(await client.receive(), undefined);
    }
    assert.equal(await backEnd.disconnected(), "connect, close, disconnect");
    assert.deepEqual(backEnd.errors.map((error) => error.constructor), [ProtocolError]);
    assert.match(backEnd.messages[0], reason);
    assert.deepEqual([fdCount(), mappingCount()], before);
    using next = new RawClient(backEnd.path);
    await next.barrier();
  });
}

test("fds cannot pile up over the pieces of one message", async () => {
  await using backEnd = new BackEnd();
  using client = new RawClient(backEnd.path), event = eventfd();
  for (let i = 0; i < 2; i++) client.write(Uint8Array.of(1), Array(20).fill(event.raw));
  assert.equal(await client.receive(), undefined);
  assert.match(backEnd.messages[0], /over 32 fds/);
});

test("a back end that is out of fds drops the connection whose fds it lost, and serves the next", async () => {
  using dir = tempDir(), event = eventfd();
  const script = `
    import { serve } from "~/mod.ts";
    import { useUpFds } from "~/tests/support/resources.ts";
    const onListen = () => {
      for (const fd of useUpFds().slice(0, 3)) fd.close();
      console.log("listening");
    };
    const onError = (error) => console.log(error.message);
    serve({ socketPath: "${dir.join("s")}", device: () => ({ queues: [() => {}] }), onListen, onError });`;
  await using child = startScript(script, { maxFds: 128 });
  await child.line();
  using client = new RawClient(dir.join("s"));
  client.send(R.SET_MEM_TABLE, R.NOTHING, Array(8).fill(event.raw));
  assert.equal(await client.receive(), undefined);
  assert.match(await child.line(), /out of fds/);
  using next = RawClient.withAcks(dir.join("s"));
  assert.ok(await next.acked(R.SET_VRING_CALL, u64(0), [event.raw]));
});
