import assert from "node:assert/strict";
import { serveConsole } from "../../../devices/console/mod.ts";
import * as C from "../../devices/console/support.ts";
import { ascii } from "../../support/mod.ts";
import { NOTHING } from "../../support/raw_client.ts";
import type { Serve } from "../support/scene.ts";

const RECEIVE_QUEUES = [0, 4];
const MESSAGE_LENGTHS = { [C.DEVICE_ADD]: 8, [C.CONSOLE_PORT]: 8, [C.RESIZE]: 12, [C.PORT_OPEN]: 8, [C.PORT_NAME]: 12 };

export const serialConsole: Serve = (scene) => {
  const { random } = scene;
  const socket = scene.socket();
  const { ports } = scene.use(serveConsole({ ...socket, ports: [{ console: true }, { name: "fuzz" }] }));
  const hosts = [];

  function reopen(id: number): void {
    hosts[id]?.close();
    const { readable, writable, close } = ports[id].open();
    hosts[id] = { reader: readable.getReader(), writer: writable.getWriter(), close };
  }
  [0, 1].forEach(reopen);

  /** No guest may be given half a message, or one for a port that does not exist. */
  function checkControl(bytes: Uint8Array): void {
    if (bytes.length === 0) return;
    assert.equal(bytes.length, MESSAGE_LENGTHS[bytes[4]]);
    assert.ok(bytes[0] < ports.length);
  }

  return {
    ports: [{ path: socket.socketPath, queues: 6, features: C.F_SIZE | C.F_MULTIPORT }],
    answering: [C.CONTROL_TX],
    step([guest]) {
      const id = random.below(2);
      const length = random.below(random.oneIn(100) ? 200_000 : 100);
      random.pick([
        () => guest.add(RECEIVE_QUEUES[id], NOTHING, length),
        () => guest.add(RECEIVE_QUEUES[id] + 1, random.bytes(length), random.pick([0, 0, 8])),
        () => guest.add(C.CONTROL_RX, NOTHING, random.oneIn(4) ? random.below(16) : 64, checkControl),
        () => {
          const event = random.pick([C.DEVICE_READY, C.PORT_READY, C.PORT_READY, C.PORT_OPEN, C.PORT_OPEN]);
          guest.add(C.CONTROL_TX, random.spoil(C.control(id, event, random.oneIn(5) ? 0 : 1)));
        },
        // What no guest has taken when the port closes is rejected.
        () => hosts[id].writer.write(random.bytes(length)).catch(() => {}),
        () => hosts[id].reader.read().then(({ value }) => assert.ok(!value || value.length <= 2 ** 17)),
        () => random.oneIn(2) ? ports[0].resize({ columns: random.below(65536), rows: 1 }) : reopen(id),
      ])();
    },
    async probe([guest]) {
      reopen(1);
      const seen = [];
      const expect = async (queue: number, bytes: Uint8Array) => {
        seen.push(await guest.ask(queue, NOTHING, 64));
        assert.deepEqual(seen.at(-1), bytes);
      };
      await guest.ask(C.CONTROL_TX, C.control(0, C.DEVICE_READY));
      for (const id of [0, 1]) await expect(C.CONTROL_RX, C.control(id, C.DEVICE_ADD));
      for (const event of [C.PORT_READY, C.PORT_OPEN]) await guest.ask(C.CONTROL_TX, C.control(1, event));
      await expect(C.CONTROL_RX, C.control(1, C.PORT_OPEN));
      await expect(C.CONTROL_RX, C.control(1, C.PORT_NAME, 1, ascii("fuzz")));
      const [input, output] = [random.bytes(40), random.bytes(40)];
      await Promise.all([hosts[1].writer.write(input), expect(RECEIVE_QUEUES[1], input)]);
      // Earlier output comes first.
      const sent = guest.ask(RECEIVE_QUEUES[1] + 1, output);
      for (let tail = Buffer.of(); !tail.equals(output);) {
        tail = Buffer.concat([tail, (await hosts[1].reader.read()).value]).subarray(-output.length);
      }
      await sent;
      return seen;
    },
  };
};
