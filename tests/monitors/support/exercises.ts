/** For each back end: how to start it, what Linux's driver does with it, and traffic whose every byte is checked. */
import assert from "node:assert/strict";
import { DiskImage, serveBlock } from "../../../devices/block/mod.ts";
import { CanBus, serveCan } from "../../../devices/can/mod.ts";
import { serveGpu } from "../../../devices/gpu/mod.ts";
import { serveInput } from "../../../devices/input/mod.ts";
import { createFrame, serveNet } from "../../../devices/net/mod.ts";
import { serveRng } from "../../../devices/rng/mod.ts";
import { serveVsock } from "../../../devices/vsock/mod.ts";
import { ascii, assertBytes, cat, fromHex, pattern, type TempDir, u16, u32, u64 } from "../../support/mod.ts";
import type { Guest } from "./guest.ts";
import { bits } from "./wire.ts";

/** How many requests go out at once. Two such bursts fit the smallest ring, of 64 entries, in chains of two. */
const BURST = 12;

interface Socket {
  socketPath: string;
  onError(error: Error): void;
}

export interface Exercise {
  /** Starts an instance of the back end. From then on, that one is the host's side of the traffic. */
  serve(socket: Socket): AsyncDisposable | Promise<AsyncDisposable>;
  /** What the driver does between a reset and its first traffic. What the old driver sent is forgotten. */
  probe(): Promise<void>;
  /** Makes requests available, without a kick. Returns a function that waits for their outcome and checks it. */
  send(): () => Promise<void>;
  /** The same for data from the host, which goes into buffers that the driver has posted before. */
  receive?(): () => Promise<void>;
  /** What the driver does if its back end is another one than before, once the requests in flight are back. */
  recover?(): Promise<void>;
  /** How long after a ring is disabled the back end might still act on it of its own accord. */
  readonly lingerMs?: number;
}

export type ExerciseFactory = (guest: Guest, dir: TempDir) => Exercise;

let serial = 0;
/** A number for each request of a burst. None comes twice, so stale data cannot pass for new. */
const burst = () => Array.from({ length: BURST }, () => ++serial);
const viewOf = (bytes: Uint8Array) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** Waits until `arrivals` is as long as `expected`, and takes that many from it, which must be equal. */
async function expectArrivals(guest: Guest, arrivals: unknown[], expected: unknown[]): Promise<void> {
  await guest.runUntil(`${expected.length} arrivals`, () => arrivals.length >= expected.length);
  assert.deepEqual(arrivals.splice(0, expected.length), expected);
}

export function rng(guest: Guest): Exercise {
  return {
    serve: serveRng,
    async probe() {
      await guest.negotiate();
      await guest.findQueues(1);
      await guest.driverOk();
    },
    send() {
      const requests = burst().map(() => guest.queues[0].add([], [8192]));
      return async () => {
        // Each half is a page. Random bytes of that length lack 7 of the 256 values less than once in 10^30 times.
        for (const reply of await guest.replies(requests)) {
          for (const half of [reply.subarray(0, 4096), reply.subarray(4096)]) assert.ok(new Set(half).size >= 250);
        }
      };
    },
  };
}

export function block(guest: Guest, dir: TempDir): Exercise {
  const VIRTIO_BLK_F_MQ = bits(12);
  const [VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT] = [0, 1];
  const CPUS = 2;
  const LENGTH = 4096;
  /** The first half of the disk is read, and the second is written. */
  const HALF = 256 * LENGTH;
  const path = dir.join("disk");
  const original = pattern(2 * HALF);
  Deno.writeFileSync(path, original);
  let running = 0;
  const header = (type: number, position: number) => u64(type, position / 512);
  return {
    async serve(socket) {
      await using stack = new AsyncDisposableStack();
      // A second back end that starts beside the first is the target of a migration.
      const storage = stack.use(await DiskImage.open(path, { incoming: running > 0 }));
      stack.use(serveBlock({ ...socket, storage }));
      stack.adopt(running++, () => void running--);
      return stack.move();
    },
    async probe() {
      await guest.negotiate();
      assert.equal(await guest.readConfig(0, 4), original.length / 512);
      await guest.findQueues(guest.has(VIRTIO_BLK_F_MQ) ? Math.min(CPUS, await guest.readConfig(34, 2)) : 1);
      await guest.driverOk();
    },
    send() {
      const items = burst().map((n) => ({ position: n * LENGTH % HALF, data: pattern(LENGTH, n).reverse() }));
      const writes = items.map(({ position, data }) =>
        guest.queues[0].add([header(VIRTIO_BLK_T_OUT, HALF + position), data], [1])
      );
      const reads = items.map(({ position }) =>
        guest.queues.at(-1).add([header(VIRTIO_BLK_T_IN, position)], [LENGTH, 1])
      );
      return async () => {
        assert.deepEqual(cat(...await guest.replies(writes)), new Uint8Array(BURST));
        const [replies, disk] = [await guest.replies(reads), Deno.readFileSync(path)];
        items.forEach(({ position, data }, i) => {
          assertBytes(disk.subarray(HALF + position, HALF + position + LENGTH), data);
          assertBytes(replies[i], cat(original.subarray(position, position + LENGTH), Uint8Array.of(0)));
        });
      };
    },
  };
}

/** A port with default options. */
export function net(guest: Guest, _dir: TempDir, options: { mac?: string; queuePairs?: number } = {}): Exercise {
  const [MTU, MAC, STATUS, CTRL_VQ, CTRL_RX, MQ, CTRL_MAC_ADDR] = [3, 5, 16, 17, 18, 22, 23].map((bit) => bits(bit));
  /** Linux refuses a device that has one of these without CTRL_VQ (virtnet_validate_features). */
  const NEED_CTRL_VQ = bits(18, 19, 21, 22, 23, 52, 53, 57, 60);
  const [HEADER, PEER] = [12, fromHex("525400000099")];
  const [fromGuest, toGuest] = [[], []];
  let port, address, pairs;
  const frame = (to: Uint8Array, from: Uint8Array, n: number) => cat(to, from, u16(0xb588), pattern(100 + n % 1400, n));

  async function command(kind: number, code: number, data: Uint8Array) {
    if (guest.monitor.keepsControlQueue) return;
    const request = guest.queues.at(-1).add([Uint8Array.of(kind, code), data], [1]);
    assert.deepEqual(await guest.replies([request]), [Uint8Array.of(0)], `Command ${code} of class ${kind} failed`);
  }

  return {
    lingerMs: 600,
    serve: (socket) =>
      port = serveNet({
        ...socket,
        ...options,
        onFrames: (frames) => void fromGuest.push(...Array.from(frames, (each) => each.bytes())),
      }),
    async probe() {
      fromGuest.length = 0;
      const offered = guest.monitor.features;
      assert.ok(offered & CTRL_VQ || !(offered & NEED_CTRL_VQ), "Linux refuses features that need CTRL_VQ without it");
      await guest.negotiate();
      if (guest.has(MTU)) assert.equal(await guest.readConfig(10, 2), 1500);
      const maxPairs = guest.has(MQ) ? await guest.readConfig(8, 2) : 1;
      assert.ok(maxPairs >= 1, "MQ is on offer without max_virtqueue_pairs");
      address = guest.has(MAC) ? await guest.monitor.readConfig(0, 6) : fromHex("020000000001");
      if (options.mac) assert.equal(address.toHex(), options.mac.replaceAll(":", ""));
      const queues = await guest.findQueues(2 * maxPairs + (guest.has(CTRL_VQ) ? 1 : 0));
      await guest.driverOk();
      // The guest has two CPUs.
      pairs = Math.min(2, maxPairs);
      if (guest.has(MQ)) await command(4, 0, u16(pairs));
      if (!guest.has(MAC) && guest.has(CTRL_MAC_ADDR)) await command(1, 1, address);
      if (guest.has(CTRL_RX)) await command(0, 0, Uint8Array.of(0));
      if (guest.has(STATUS)) assert.equal(await guest.readConfig(6, 2) & 1, 1);
      for (let pair = 0; pair < pairs; pair++) queues[2 * pair].listen(2 * BURST, HEADER + 1518, toGuest);
    },
    send() {
      const frames = burst().map((n) => frame(PEER, address, n));
      const requests = frames.map((bytes) => guest.queues[2 * pairs - 1].add([new Uint8Array(HEADER), bytes]));
      return async () => {
        await guest.replies(requests);
        await expectArrivals(guest, fromGuest, frames);
      };
    },
    receive() {
      const frames = burst().map((n) => frame(address, PEER, n));
      const waiting = frames.map((bytes) => createFrame(bytes));
      const give = () => port.up && waiting.splice(0, port.give(waiting));
      give();
      return async () => {
        await guest.runUntil("the port to take the frames", () => (give(), waiting.length === 0));
        await expectArrivals(guest, toGuest, frames.map((bytes) => cat(u16(0, 0, 0, 0, 0, 1), bytes)));
      };
    },
  };
}

export const netWithMac: ExerciseFactory = (guest, dir) => net(guest, dir, { mac: "52:54:00:00:00:01" });
export const netWithOnePair: ExerciseFactory = (guest, dir) => net(guest, dir, { queuePairs: 1 });

export function vsock(guest: Guest): Exercise {
  const [REQUEST, RESPONSE, RST, RW] = [1, 2, 3, 5];
  const [GUEST_CID, HOST_CID, HOST_PORT, HEADER] = [7, 2, 9000, 44];
  let listener, host, hostWriter, guestPort, packets, events;
  /** The bytes that the host has read and the test has not yet checked. */
  const fromGuest = [];

  function packet(op: number, data = new Uint8Array()) {
    const addresses = cat(u64(GUEST_CID, HOST_CID), u32(guestPort, HOST_PORT));
    const header = cat(addresses, u32(data.length), u16(1, op), u32(0, 1 << 24, 0));
    return guest.queues[1].add(data.length > 0 ? [header, data] : [header]);
  }

  /** The packets of one kind that have come for the present connection. */
  const received = (op: number) =>
    packets.filter((bytes) =>
      viewOf(bytes).getUint32(20, true) === guestPort && viewOf(bytes).getUint16(30, true) === op
    );

  async function connect() {
    guestPort = 1024 + ++serial;
    packet(REQUEST);
    await guest.runUntil("the host to accept", () => received(RESPONSE).length > 0);
    const connection = await listener.accept();
    const state = host = { open: true };
    hostWriter = connection.writable.getWriter();
    const sink = new WritableStream({ write: (bytes) => void fromGuest.push(...bytes) });
    connection.readable.pipeTo(sink).catch(() => {}).finally(() => state.open = false);
  }

  return {
    serve(socket) {
      const server = serveVsock({ ...socket, guestCid: GUEST_CID });
      listener = server.listen(HOST_PORT);
      return server;
    },
    async probe() {
      const old = host;
      await guest.negotiate();
      const [rx, , event] = await guest.findQueues(3);
      assert.equal(await guest.readConfig(0, 4), GUEST_CID);
      await guest.driverOk();
      packets = rx.listen(2 * BURST, HEADER + 4096);
      events = event.listen(8, 4);
      await connect();
      if (old) await guest.runUntil("the connection of the old driver to end", () => !old.open);
      fromGuest.length = 0;
    },
    send() {
      const pieces = burst().map((n) => pattern(1000, n));
      const requests = pieces.map((data) => packet(RW, data));
      const sentTo = listener;
      return async () => {
        await guest.replies(requests);
        // A connection ends with the back end that has its host's end. `recover` checks that the guest is told.
        if (listener === sentTo) await expectArrivals(guest, fromGuest, [...cat(...pieces)]);
      };
    },
    receive() {
      const data = pattern(10_000, ++serial);
      packets.length = 0;
      const written = hostWriter.write(data);
      written.catch(() => {});
      const arrived = () => cat(...received(RW).map((bytes) => bytes.subarray(HEADER)));
      return async () => {
        await guest.runUntil("the host's data", () => arrived().length >= data.length);
        assertBytes(arrived(), data);
        await written;
      };
    },
    async recover() {
      packet(RW, pattern(1));
      await guest.runUntil("the end of the old connection", () => events.length + received(RST).length > 0);
      events.length = 0;
      await connect();
      fromGuest.length = 0;
    },
  };
}

export function can(guest: Guest): Exercise {
  const [VIRTIO_CAN_TX, VIRTIO_CAN_RX, VIRTIO_CAN_SET_CTRL_MODE_START] = [0x0001, 0x0101, 0x0201];
  const [onBus, toGuest] = [[], []];
  const GUEST_IDS = 0x400;
  const bus = new CanBus({ onFrame: ({ id, data }) => void (id >= GUEST_IDS && onBus.push({ id, data })) });
  const node = guest.owned.use(bus.join());
  const message = (type: number, { id, data }) => cat(u16(type, data.length), u32(0, 0, id), data);
  return {
    serve: (socket) => serveCan({ ...socket, bus }),
    async probe() {
      onBus.length = 0;
      await guest.negotiate();
      assert.ok(guest.has(bits(0)), "Linux drops every classic frame without VIRTIO_CAN_F_CAN_CLASSIC");
      const [, rx, control] = await guest.findQueues(3);
      // This driver posts its buffers before DRIVER_OK.
      rx.listen(2 * BURST, 16 + 64, toGuest);
      await guest.driverOk();
      const start = control.add([u16(VIRTIO_CAN_SET_CTRL_MODE_START)], [1]);
      assert.deepEqual(await guest.replies([start]), [Uint8Array.of(0)]);
    },
    send() {
      const frames = burst().map((n) => ({ id: GUEST_IDS + n % 0x400, data: pattern(8, n) }));
      const requests = frames.map((frame) => guest.queues[0].add([message(VIRTIO_CAN_TX, frame)], [1]));
      return async () => {
        assert.deepEqual(cat(...await guest.replies(requests)), new Uint8Array(BURST));
        await expectArrivals(guest, onBus, frames);
      };
    },
    receive() {
      const frames = burst().map((n) => ({ id: n % GUEST_IDS, data: pattern(8, n) }));
      const sent = Promise.all(frames.map((frame) => node.send(frame)));
      return async () => {
        await expectArrivals(guest, toGuest, frames.map((frame) => message(VIRTIO_CAN_RX, frame)));
        await sent;
      };
    },
  };
}

export function input(guest: Guest): Exercise {
  const [EV_REL, EV_SND, VIRTIO_INPUT_CFG_ID_NAME] = [0x02, 0x12, 1];
  const description = { name: "Replayed mouse", events: { [EV_REL]: [0], [EV_SND]: [0] } };
  const [statuses, toGuest] = [[], []];
  let server;
  const encode = ({ type, code, value }) => cat(u16(type, code), u32(value));
  return {
    serve: (socket) => server = serveInput({ ...socket, description, onStatus: (event) => void statuses.push(event) }),
    async probe() {
      statuses.length = 0;
      await guest.negotiate();
      const [events] = await guest.findQueues(2);
      await guest.monitor.writeConfig(0, Uint8Array.of(VIRTIO_INPUT_CFG_ID_NAME));
      await guest.monitor.writeConfig(1, Uint8Array.of(0));
      const name = [];
      const size = await guest.readConfig(2, 1);
      while (name.length < size) name.push(await guest.readConfig(8 + name.length, 1));
      assert.deepEqual(Uint8Array.from(name), ascii(description.name));
      await guest.driverOk();
      events.listen(64, 8, toGuest);
    },
    send() {
      const events = burst().map((value) => ({ type: EV_SND, code: 0, value }));
      const requests = events.map((event) => guest.queues[1].add([encode(event)]));
      return async () => {
        await guest.replies(requests);
        await expectArrivals(guest, statuses, events);
      };
    },
    receive() {
      const events = burst().map((value) => ({ type: EV_REL, code: 0, value }));
      const sent = server.send(events);
      sent.catch(() => {});
      return async () => {
        await expectArrivals(guest, toGuest, [...events.map(encode), new Uint8Array(8)]);
        await sent;
      };
    },
  };
}

/** Only QEMU gives a GPU a display. Under the others, a script looks at the screen. */
export function gpu(guest: Guest): Exercise {
  const [GET_DISPLAY_INFO, RESOURCE_CREATE_2D, SET_SCANOUT] = [0x100, 0x101, 0x103];
  const [RESOURCE_FLUSH, TRANSFER_TO_HOST_2D, RESOURCE_ATTACH_BACKING] = [0x104, 0x105, 0x106];
  const [RESP_OK_NODATA, RESP_OK_DISPLAY_INFO, FORMAT_R8G8B8X8_UNORM] = [0x1100, 0x1101, 134];
  const [RESOURCE, WIDTH, HEIGHT] = [1, 64, 64];
  let server, backing, nextRow = 0;
  const command = (type: number, body: Uint8Array, room = 24) =>
    guest.queues[0].add([cat(u32(type, 0, 0, 0, 0, 0), body)], [room]);

  async function expectOk(requests) {
    for (const reply of await guest.replies(requests)) assert.equal(viewOf(reply).getUint32(0, true), RESP_OK_NODATA);
  }

  return {
    serve: (socket) => server = serveGpu({ ...socket, size: { width: WIDTH, height: HEIGHT } }),
    async probe() {
      await guest.negotiate();
      await guest.findQueues(2);
      assert.equal(await guest.readConfig(8, 4), 1);
      await guest.driverOk();
      const [info] = await guest.replies([command(GET_DISPLAY_INFO, u32(), 24 + 16 * 24)]);
      assert.deepEqual(
        [info.slice(0, 4), info.slice(24, 44)],
        [u32(RESP_OK_DISPLAY_INFO), u32(0, 0, WIDTH, HEIGHT, 1)],
      );
      backing = guest.memory.allocate(4 * WIDTH * HEIGHT);
      // The id is the same in each boot, so this fails if a reset leaves the old resource.
      await expectOk([
        command(RESOURCE_CREATE_2D, u32(RESOURCE, FORMAT_R8G8B8X8_UNORM, WIDTH, HEIGHT)),
        command(RESOURCE_ATTACH_BACKING, cat(u32(RESOURCE, 1), u64(backing), u32(4 * WIDTH * HEIGHT, 0))),
        command(SET_SCANOUT, u32(0, 0, WIDTH, HEIGHT, 0, RESOURCE)),
      ]);
    },
    send() {
      const rows = burst().map((n) => ({
        y: nextRow++ % HEIGHT,
        pixels: pattern(4 * WIDTH, n).map((byte, i) => i % 4 === 3 ? 255 : byte),
      }));
      const requests = rows.map(({ y, pixels }) => {
        guest.memory.write(backing + 4 * WIDTH * y, pixels);
        return command(TRANSFER_TO_HOST_2D, cat(u32(0, y, WIDTH, 1), u64(4 * WIDTH * y), u32(RESOURCE, 0)));
      });
      requests.push(command(RESOURCE_FLUSH, u32(0, 0, WIDTH, HEIGHT, RESOURCE, 0)));
      return async () => {
        await expectOk(requests);
        for (const { y, pixels } of rows) {
          assertBytes(Uint8Array.from(server.rgba(0, { x: 0, y, width: WIDTH, height: 1 }).data), pixels);
        }
      };
    },
  };
}
