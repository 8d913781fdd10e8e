import assert from "node:assert/strict";
import { serveInput } from "../../../devices/input/mod.ts";
import { RefusedError } from "../../../mod.ts";
import { cat, u16, u32 } from "../../support/mod.ts";
import { NOTHING } from "../../support/raw_client.ts";
import type { Serve } from "../support/scene.ts";

const [EVENTS, STATUS] = [0, 1];
const [EV_KEY, EV_LED] = [1, 17];
const LEDS = [0, 1, 2];

const encode = ({ type, code, value }) => cat(u16(type, code), u32(value));

export const input: Serve = (scene) => {
  const { random } = scene;
  const socket = scene.socket();
  const statuses = [];
  const description = { name: "fuzz", events: { [EV_KEY]: [...LEDS, 30], [EV_LED]: LEDS } };
  const server = scene.use(serveInput({ ...socket, description, onStatus: (event) => void statuses.push(event) }));
  const event = (type: number) => ({ type, code: random.pick(LEDS), value: random.below(2 ** 32) | 0 });

  return {
    ports: [{ path: socket.socketPath, queues: 2 }],
    answering: [STATUS],
    async step([guest]) {
      if (random.oneIn(30)) {
        const question = Uint8Array.of(random.pick([1, 2, 3, 0x10, 0x11, 0x12]), random.below(20));
        await guest.frontend.writeConfig(random.oneIn(4) ? random.edge() : 0, random.spoil(question))
          .catch((error) => assert.ok(error instanceof RefusedError, error));
        const length = 1 + random.below(300);
        assert.equal((await guest.frontend.readConfig(random.oneIn(4) ? random.edge() : 0, length)).length, length);
      } else if (random.oneIn(10)) {
        // What no guest has taken by the end is rejected.
        server.send([event(EV_KEY)]).catch(() => {});
      } else if (random.oneIn(2)) {
        guest.add(STATUS, random.spoil(encode(event(random.pick([EV_KEY, EV_LED])))), random.pick([0, 0, 8]));
      } else {
        const check = ({ length }: Uint8Array) => assert.ok(length === 0 || length === 8);
        guest.add(EVENTS, NOTHING, random.oneIn(4) ? random.below(20) : 8, check);
      }
    },
    async probe([guest]) {
      assert.deepEqual(statuses.splice(0).filter(({ type, code }) => type !== EV_LED || !LEDS.includes(code)), []);
      const [led, key] = [event(EV_LED), { ...event(EV_KEY), code: 30 }];
      await guest.ask(STATUS, encode(led));
      assert.deepEqual(statuses, [led]);
      const sent = server.send([key]);
      // Earlier reports come first.
      const seen = [];
      while (seen.at(-2)?.[2] !== key.code) seen.push(await guest.ask(EVENTS, NOTHING, 8));
      await sent;
      assert.deepEqual(seen.slice(-2), [encode(key), new Uint8Array(8)]);
      return [statuses, seen];
    },
  };
};
