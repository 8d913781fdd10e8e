import assert from "node:assert/strict";
import { VIRTIO_NET_F_MQ, VIRTIO_NET_F_MRG_RXBUF } from "../../devices/net/features.ts";
import { VIRTIO_F_IN_ORDER, VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { until } from "./harness/mod.ts";
import { Switch } from "./net/switch.ts";
import { Testpmd } from "./net/testpmd.ts";

/** Many times round each ring, yet few enough for two spinning processes that have to share a core. */
const FRAMES = 4096;

/** A core that this process may use. */
const core = Number(Deno.readTextFileSync("/proc/self/status").match(/^Cpus_allowed_list:\s*(\d+)/m)[1]);

for (const poll of [false, true]) {
  Deno.test(`DPDK's virtio-user driver runs through a switch that ${poll ? "polls" : "sleeps"}`, async (t) => {
    for (const packed of [0, 1]) {
      for (const [inOrder, mergeable, frameBytes] of [[0, 0, 64], [0, 1, 1500], [1, 0, 1500], [1, 1, 64]]) {
        const devargs = `packed_vq=${packed},in_order=${inOrder},mrg_rxbuf=${mergeable}`;
        await t.step(`${devargs}, ${frameBytes} bytes`, async () => {
          await using network = await Switch.start({ a: "", b: "" }, { flags: ["--trace", ...poll ? ["--poll"] : []] });
          await using testpmd = await Testpmd.circulate({
            core,
            folder: network.dir.path,
            sockets: [network.socket("a"), network.socket("b")],
            devargs,
            frameBytes,
            // All the frames fit one ring, so none has an excuse to get lost.
            bursts: 1,
          });
          const features = BigInt([...network.process.stderr.matchAll(/SET_FEATURES (0x\w+)/g)].at(-1)[1]);
          assert.deepEqual(
            [VIRTIO_F_RING_PACKED, VIRTIO_F_IN_ORDER, VIRTIO_NET_F_MRG_RXBUF].map((bit) => features & bit ? 1 : 0),
            [packed, inOrder, mergeable],
          );
          await until("frames to circulate", async () => (await testpmd.received()).every((p) => p.frames > FRAMES));
          await testpmd.command("stop");
          // What is left in the rings is taken out, so that the two sides' counts can be compared.
          await testpmd.command("set fwd rxonly");
          await testpmd.command("start");
          const { a, b } = await network.counters();
          await until("the rings to drain", async () => {
            const [first, second] = await testpmd.received();
            return first.frames >= a.framesOut && second.frames >= b.framesOut;
          });

          assert.deepEqual(
            await testpmd.received(),
            [b, a].map(({ framesIn }) => ({ frames: framesIn, bytes: framesIn * frameBytes, errors: 0 })),
          );
          for (const port of [a, b]) {
            assert.deepEqual(port.drops, {});
            assert.deepEqual([port.bytesIn, port.bytesOut], [port.framesIn * frameBytes, port.framesOut * frameBytes]);
          }
          await network.stop();
        });
      }
    }
  });
}

Deno.test("DPDK's virtio-user driver, which keeps its control queue, runs on two pairs of queues", async () => {
  await using network = await Switch.start({ a: "", b: "mac=02:00:00:00:00:02" }, { flags: ["--trace"] });
  await using testpmd = await Testpmd.circulate({
    core,
    folder: network.dir.path,
    sockets: [network.socket("a"), network.socket("b")],
    devargs: "queues=2",
    frameBytes: 64,
    bursts: 1,
    args: ["--rxq=2", "--txq=2"],
  });
  const features = BigInt([...network.process.stderr.matchAll(/SET_FEATURES (0x\w+)/g)].at(-1)[1]);
  assert.ok(features & VIRTIO_NET_F_MQ);
  await until("frames to circulate", async () => (await testpmd.received()).every((p) => p.frames > FRAMES));
  const { a, b } = await network.counters();
  assert.deepEqual([a.drops, b.drops], [{}, {}]);
  await testpmd.command("stop");
  await network.stop();
});
