import assert from "node:assert/strict";
import { NetSwitch } from "../../../devices/net/mod.ts";
import * as N from "../../devices/net/support/mod.ts";
import { u32, u64 } from "../../support/bytes.ts";
import { NOTHING } from "../../support/raw_client.ts";
import type { Serve } from "../support/scene.ts";

const HEADER = 12;

/** Two guests on a switch. The first may send offloads and has a control queue, and the second may have several pairs of queues. */
export const net: Serve = (scene) => {
  const { random } = scene;
  const network = scene.use(new NetSwitch({ retries: random.pick([0, 4]), onFrame: (frame) => void frame.bytes() }));
  const takes = () => random.pick([0n, N.F.GUEST_CSUM, N.TAKES_OFFLOADS]) | random.pick([0n, N.F.MRG_RXBUF]);
  const vlan = random.oneIn(4) ? 5 : undefined;
  const ports = ["a", "b"].map((name, i) => {
    const socket = scene.socket(name);
    network.addGuest({ ...socket, vlan, mtu: random.pick([1500, 9000, 65535]) });
    const sends = i === 0 || random.oneIn(2) ? N.SENDS_OFFLOADS : 0n;
    const [queues, features] = i === 0 ? [3, N.CONTROLS] : [random.pick([2, 4]), N.F.MQ];
    return { path: socket.socketPath, queues, features: sends | takes() | features };
  });

  function frame(from: number): Uint8Array {
    const fields = {
      from: N.mac(from),
      to: random.pick([N.BROADCAST, N.mac(0), N.mac(1), N.mac(1 - from)]),
      tags: random.list(random.pick([0, 0, 0, 1, 2, 3]), () => random.pick([0, 5, 6, [0x88a8, 5]])),
      v6: random.oneIn(2),
      options: random.pick([0, 0, 8, 40]),
      port: random.below(65536),
      payload: random.bytes(random.oneIn(100) ? 65400 + random.below(200) : random.below(random.pick([20, 200, 3000]))),
    };
    const { bytes, header } = random.pick([
      () => ({ bytes: N.ethernet({ ...fields, body: fields.payload }) }),
      () => N.packet({ ...fields, udp: random.oneIn(2), partial: true }),
      () => N.largeSegment({ ...fields, mss: random.pick([1, 8, 536, 1400, 65535]), ecn: random.oneIn(4) }),
    ])();
    return N.join(N.netHeader(header), bytes);
  }

  function command(): Uint8Array {
    const table = (count: number) => N.join(u32(count), random.bytes(6 * count));
    const data = random.pick([
      () => u64(random.pick([0, 1, 2, 5, 4096])),
      () => N.join(table(random.below(3)), table(random.pick([0, 2, 1025]))),
      () => random.bytes(random.below(10)),
    ])();
    return N.join(random.pick(Object.values(N.CTRL)), data);
  }

  return {
    ports,
    answering: [1, 3],
    step(guests) {
      const from = random.below(2);
      const queue = random.below(ports[from].queues);
      if (from === 0 && queue === 2) {
        return void guests[0].add(queue, random.spoil(command(), 8), random.pick([1, 1, 0, 9]));
      }
      if (queue % 2) return void guests[from].add(queue, random.spoil(frame(from), random.pick([HEADER, 100])));
      const room = random.oneIn(50) ? 66000 : random.pick([1600, 1600, 4096, random.below(100)]);
      for (let left = 1 + random.below(4); left > 0; left--) guests[from].add(queue, NOTHING, room);
    },
    async probe([sender, receiver]) {
      const options = { from: N.mac(9), v6: random.oneIn(2), mss: 300, payload: random.bytes(1 + random.below(900)) };
      const { bytes, header } = N.largeSegment(options);
      const plain = N.ethernet({ from: N.mac(9), body: random.bytes(random.below(1400)) });
      const expected = [...ports[1].features & N.F.GUEST_TSO4 ? [bytes] : N.segmentsOf(options), plain];
      const queues = ports[1].queues === 4 ? [0, 2] : [0];
      const buffers = queues.flatMap((queue) => expected.map(() => receiver.add(queue, NOTHING, 1600)));
      sender.add(1, N.join(N.netHeader(header), bytes));
      await sender.ask(1, N.join(N.netHeader(), plain));
      // A frame is in its receiver's ring by the end of the turn in which it was sent.
      await receiver.frontend.getStatus();
      receiver.reap();
      const seen = buffers.flatMap(({ answer }) => answer ? [answer] : []);
      const sorted = (frames: Uint8Array[]) => frames.map((frame) => frame.toHex()).sort();
      assert.deepEqual(sorted(seen.map((answer) => answer.subarray(HEADER))), sorted(expected));
      return seen;
    },
  };
};
