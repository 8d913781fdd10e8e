/** The RFB parser: a viewer's usual messages, spoilt and cut into pieces, while the guest changes the screen. */
import assert from "node:assert/strict";
import { RfbServer } from "../../../devices/gpu/console/rfb/server.ts";
import { ProtocolError } from "../../../mod.ts";
import { Encoding, Message, u32 } from "../../devices/gpu/console/support/rfb_client.ts";
import { ascii, cat, until } from "../../support/mod.ts";
import { Random } from "../support/random.ts";

const CLIENTS = 8;

function anyMessage(random: Random): number[] {
  const small = () => random.oneIn(4) ? random.edge() & 0xffff : random.below(200);
  const keysym = () => random.pick([random.below(256), 0xff00 + random.below(256), random.edge()]);
  return random.pick([
    () =>
      Message.format({
        bits: random.pick([8, 16, 32]),
        depth: random.below(34),
        bigEndian: random.oneIn(2),
        max: random.oneIn(5) ? undefined : random.list(3, () => random.pick([0, 1, 3, 7])),
        shift: random.list(3, () => random.below(6)),
      }),
    () =>
      Message.encodings(random.list(random.below(6), () => random.pick([...Object.values(Encoding), random.edge()]))),
    () => Message.request(random.oneIn(2), random.list(4, small)),
    () => Message.request(random.oneIn(2), [0, 0, 0xffff, 0xffff]),
    () => Message.key(keysym(), random.oneIn(2)),
    () => Message.extendedKey(keysym(), random.below(300), random.oneIn(2)),
    () => Message.pointer(random.below(256), small(), small()),
    () => [6, 0, 0, 0, ...u32(1500), ...random.bytes(1500)],
  ])();
}

/** A screen that takes a new size, new pixels or a new cursor on each `change`. */
function restlessScreen(random: Random) {
  const listeners = new Set();
  let frame, cursor;
  return {
    attached: true,
    listeners,
    frame: () => frame,
    cursor: () => cursor,
    watch: (listener) => (listeners.add(listener), { [Symbol.dispose]: () => listeners.delete(listener) }),
    change() {
      const [width, height] = random.list(2, () => 1 + random.below(150));
      const stride = 4 * (width + random.below(3));
      frame = random.oneIn(8) ? undefined : { width, height, stride, pixels: random.bytes(stride * height) };
      const image = { pixels: random.bytes(4 * 64 * 64), hotX: random.edge(), hotY: random.edge() };
      cursor = { visible: random.oneIn(2), image };
      for (const listener of listeners) listener.resized(0);
    },
  };
}

export async function fuzzRfb(seed: number): Promise<number> {
  const random = new Random(seed);
  const screen = restlessScreen(random);
  const [errors, held] = [[], new Set()];
  const device = {
    keystrokesFor: (character) => [[42, 2 + character.codePointAt(0) % 40]],
    send(events) {
      for (const { type, code, value } of events) {
        if (type === 3 && !(value >= 0 && value <= 32767)) errors.push(new RangeError(`An axis is at ${value}`));
        if (type === 1) held[value ? "add" : "delete"](code);
      }
      return Promise.resolve();
    },
  };
  const password = random.oneIn(8) ? "sesame" : undefined;
  using server = new RfbServer({ screen, keyboard: device, tablet: device, password, onError: (e) => errors.push(e) });
  let [cases, open] = [0, CLIENTS];
  screen.change();
  await Promise.all(random.list(CLIENTS, async (i) => {
    const pause = () => new Promise((resolve) => setImmediate(resolve));
    const connection = server.accept({ name: `${i}`, send: pause, close: () => open-- }, 0);
    const minor = random.pick([3, 7, 8]);
    const opening = [ascii(`RFB 003.00${minor}\n`), Uint8Array.from(minor === 3 ? [1] : [password ? 2 : 1, 1])];
    const messages = [...opening, ...random.list(60, () => Uint8Array.from(anyMessage(random)))];
    let bytes = cat(...messages.map((message) => random.oneIn(40) ? random.mutate(message) : message));
    for (let length; bytes.length > 0; bytes = bytes.subarray(length)) {
      connection.receive(bytes.subarray(0, length = 1 + random.below(random.pick([4, 40, 2000]))));
      if (random.oneIn(40)) screen.change();
      if (random.oneIn(2)) await pause();
    }
    cases += messages.length;
    connection.close();
  }));
  await until(() => open === 0 && held.size === 0);
  assert.deepEqual(errors.filter((error) => !(error instanceof ProtocolError)), []);
  assert.equal(screen.listeners.size, 0);
  return cases;
}
