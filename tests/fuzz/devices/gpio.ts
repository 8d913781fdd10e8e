import assert from "node:assert/strict";
import { GpioLine, serveGpio } from "../../../devices/gpio/mod.ts";
import {
  BOTH,
  F_IRQ,
  GET_NAMES,
  GET_VALUE,
  message,
  OK,
  OUT,
  SET_DIRECTION,
  SET_IRQ_TYPE,
  SET_VALUE,
  VALID,
} from "../../devices/gpio/support.ts";
import { ascii, cat, u16 } from "../../support/mod.ts";
import type { Serve } from "../support/scene.ts";

const [REQUESTQ, EVENTQ] = [0, 1];

/** Two guests whose lines are wired to each other. */
export const gpio: Serve = (scene) => {
  const { random } = scene;
  const [a, b, c] = random.list(3, () => new GpioLine({ onError: scene.onError }));
  const ports = ["left", "right"].map((name) => {
    const socket = scene.socket(name);
    scene.use(serveGpio({ ...socket, lines: { a, b, c, loop: c } }));
    return { path: socket.socketPath, queues: 2, features: F_IRQ };
  });

  return {
    ports,
    answering: [REQUESTQ],
    step(guests) {
      const [guest, line] = [random.pick(guests), random.below(4)];
      if (random.oneIn(5)) return random.pick([a, b, c])[random.pick(["drive", "release"])](random.below(2));
      if (random.oneIn(4)) {
        const room = random.oneIn(10) ? random.below(3) : 1;
        return void guest.add(EVENTQ, random.spoil(u16(line)), room, ([status = 0]) => assert.ok(status <= VALID));
      }
      const request = message(1 + random.below(6), line, random.pick([0, 0, 1, 1, 2, 3, 4, 8]));
      guest.add(REQUESTQ, random.spoil(request), random.oneIn(10) ? random.below(16) : 2);
    },
    async probe([left, right]) {
      for (const line of [a, b, c]) line.release();
      const line = random.below(4);
      const seen = [
        await left.ask(REQUESTQ, message(GET_NAMES, 0), 12),
        await right.ask(REQUESTQ, message(SET_IRQ_TYPE, line, BOTH), 2),
        await left.ask(REQUESTQ, message(SET_VALUE, line, 1), 2),
        await left.ask(REQUESTQ, message(SET_DIRECTION, line, OUT), 2),
        await right.ask(EVENTQ, u16(line), 1),
        await right.ask(REQUESTQ, message(GET_VALUE, line), 2),
      ];
      assert.deepEqual(cat(...seen), cat([OK], ascii("a\0b\0c\0loop\0"), [OK, 0, OK, 0, OK, 0, VALID, OK, 1]));
      return seen;
    },
  };
};
