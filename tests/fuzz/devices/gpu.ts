import assert from "node:assert/strict";
import { serveGpu } from "../../../devices/gpu/mod.ts";
import { SystemError } from "../../../ffi/libc/errno.ts";
import { Display } from "../../devices/gpu/support/display.ts";
import { B8G8R8X8, Cmd, encode, noise, Resp } from "../../devices/gpu/support/guest.ts";
import { asRgba } from "../../devices/gpu/support/rig.ts";
import { until } from "../../support/mod.ts";
import type { Guest } from "../support/guest.ts";
import type { Random } from "../support/random.ts";
import type { Serve } from "../support/scene.ts";

const [CONTROL, CURSOR] = [0, 1];
const FORMATS = [1, 2, 3, 4, 67, 68, 121, 134];

const entry = (address: number, length: number) => [address % 2 ** 32, Math.floor(address / 2 ** 32), length, 0];

/** It checks that each update fits its scanout. Its replies are spoilt, and it hangs up after one that is framed wrongly. */
function hostileDisplay(random: Random): Display {
  const display = new Display();
  const { socket } = display;
  const write = socket.write.bind(socket);
  display.features = random.below(4);
  display.modes = random.list(random.below(17), () => [random.edge(), random.edge()]);
  socket.write = (reply) => {
    if (random.oneIn(3)) reply.set(random.mutate(reply.subarray(12), 64).subarray(0, reply.length - 12), 12);
    if (!random.oneIn(12)) return write(reply);
    try {
      return write(random.mutate(reply, 12));
    } catch (error) {
      if (!SystemError.is(error, "EPIPE")) throw error;
    } finally {
      display[Symbol.dispose]();
    }
  };
  return display;
}

export const gpu: Serve = (scene) => {
  const { random } = scene;
  const socket = scene.socket();
  const server = scene.use(serveGpu({
    ...socket,
    scanouts: random.pick([undefined, 2]),
    maxMemoryBytes: 2 ** 20,
    onDamage: (scanout, rect) => void server.rgba(scanout, rect),
  }));
  const sizes = new Map<number, number[]>();
  const displays: Display[] = [];

  function backing(guest: Guest, bytes: Uint8Array): number[] {
    const cut = random.below(bytes.length);
    return [
      2,
      ...[bytes.subarray(0, cut), bytes.subarray(cut)].flatMap((part) => entry(guest.place(part), part.length)),
    ];
  }

  function commands(guest: Guest): [type: number, body: number[]][] {
    const id = 1 + random.below(4);
    if (!sizes.has(id)) {
      const size = random.oneIn(4) ? [64, 64] : [1 + random.below(100), 1 + random.below(40)];
      sizes.set(id, size);
      const pixels = new Uint8Array(4 * size[0] * size[1]).fill(id);
      return [[Cmd.CREATE_2D, [id, random.pick(FORMATS), ...size]], [Cmd.ATTACH, [id, ...backing(guest, pixels)]]];
    }
    const [width, height] = sizes.get(id)!;
    const [x, y] = random.oneIn(2) ? [0, 0] : [random.below(width), random.below(height)];
    const rect = [x, y, width - x, random.below(height - y + 1)];
    const scanout = random.pick([0, 0, 1, 15]);
    if (random.oneIn(12)) return sizes.delete(id), [[Cmd.UNREF, [id, 0]]];
    if (random.oneIn(20)) return [[Cmd.DETACH, [id, 0]], [Cmd.ATTACH, [id, ...backing(guest, random.bytes(999))]]];
    return [random.pick([
      [Cmd.TRANSFER_2D, [...rect, 4 * (y * width + x), 0, id, 0]],
      [Cmd.SET_SCANOUT, [...rect, scanout, random.oneIn(8) ? 0 : id]],
      [Cmd.FLUSH, [...rect, id, 0]],
      [random.pick([Cmd.UPDATE_CURSOR, Cmd.MOVE_CURSOR]), [scanout, random.edge(), y, 0, id - 1, x, random.edge(), 0]],
      [random.pick([Cmd.GET_DISPLAY_INFO, Cmd.GET_EDID, Cmd.GET_EDID, random.pick(Object.values(Cmd))]), [scanout, 0]],
    ])];
  }

  function checkResponse(answer: Uint8Array): void {
    if (answer.length === 0) return;
    const [type] = new Uint32Array(answer.slice(0, 4).buffer);
    assert.equal(answer.length, { 0x1101: 408, 0x1104: 1056 }[type] ?? 24);
    assert.ok(type >= Resp.OK && type <= Resp.PARAMETER);
  }

  return {
    ports: [{ path: socket.socketPath, queues: 2 }],
    answering: [CONTROL, CURSOR],
    feed() {
      for (const each of displays) if (!each.closed) each.reading = true;
    },
    async step([guest]) {
      const display = displays.at(-1);
      if (display && !display.closed && random.oneIn(20)) display.reading = !random.oneIn(3);
      if (random.oneIn(!display || display.closed ? 10 : 200)) {
        displays.push(await scene.use(hostileDisplay(random)).plugInto(guest.frontend));
      }
      for (const [type, body] of commands(guest)) {
        const bytes = random.spoil(encode(type, body, { fence: random.oneIn(4) ? 77n : undefined }));
        const room = random.oneIn(10) ? random.below(500) : 1056;
        guest.add(type >= Cmd.UPDATE_CURSOR !== random.oneIn(50) ? CURSOR : CONTROL, bytes, room, checkResponse);
      }
    },
    async probe([guest]) {
      const shown = await scene.use(new Display()).plugInto(guest.frontend);
      const rect = [0, 0, 1 + random.below(20), 1 + random.below(20)];
      const pixels = noise(rect[2] * rect[3]);
      const seen = [];
      for (
        const [type, body] of [
          [Cmd.CREATE_2D, [1, B8G8R8X8, ...rect.slice(2)]],
          [Cmd.ATTACH, [1, ...backing(guest, new Uint8Array(pixels.buffer))]],
          [Cmd.TRANSFER_2D, [...rect, 0, 0, 1, 0]],
          [Cmd.SET_SCANOUT, [...rect, 0, 1]],
          [Cmd.FLUSH, [...rect, 1, 0]],
          [Cmd.UPDATE_CURSOR, [0, 3, 4, 0, 1, 0, 0, 0]],
          [Cmd.GET_EDID, [0, 0]],
        ]
      ) {
        seen.push(
          await guest.ask(type === Cmd.UPDATE_CURSOR ? CURSOR : CONTROL, encode(type, body, { fence: 9n }), 1056),
        );
        assert.equal(seen.at(-1)[1], Resp.OK >> 8);
      }
      assert.deepEqual(server.rgba()!.data, asRgba(pixels));
      await until(() => shown.cursor);
      assert.deepEqual(shown.surfaces[0]!.pixels, pixels);
      return [seen, shown.cursor];
    },
  };
};
