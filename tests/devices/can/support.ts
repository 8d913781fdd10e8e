/** A CAN driver that shares no code with the device. Frames are written as cansend takes them. */
import { CanBus, serveCan } from "../../../devices/can/mod.ts";
import { Driver } from "../../../mod.ts";
import { cat, fromHex, tempDir, test, u16, u32 } from "../../support/mod.ts";

export const [CLASSIC, FD, RTR, LATE_TX_ACK] = [1n, 2n, 4n, 8n];
export const ALL_FEATURES = CLASSIC | FD | RTR | LATE_TX_ACK;
export const [OK, NOT_OK] = [0, 1];
export const [FLAG_RTR, FLAG_FD, FLAG_EXTENDED] = [0x2000, 0x4000, 0x8000];

/** One of each kind, at the ends of the ranges of its id and its length. */
export const KINDS = [
  "000#",
  "7FF#0102030405060708",
  "00000001#01",
  "1FFFFFFF#DEADBEEF",
  "123##4",
  "123##4AA",
  `12345678##4${"A5".repeat(64)}`,
  "321#R",
  "321#R8",
  "12345678#R3",
];

export function parseFrame(text) {
  const [, id, fd, rtr, rest] = /^(\w+)#(#.)?(R)?(.*)$/.exec(text);
  const data = rtr ? new Uint8Array(+rest) : fromHex(rest);
  return { id: parseInt(id, 16), data, extended: id.length === 8, fd: !!fd, rtr: !!rtr };
}

export function header({ type = 1, length = 0, flags = 0, id = 1 }) {
  return cat(u16(type, length), u32(0, flags, id));
}

function encode(text) {
  const { id, data, extended, fd, rtr } = parseFrame(text);
  const flags = (extended ? FLAG_EXTENDED : 0) | (fd ? FLAG_FD : 0) | (rtr ? FLAG_RTR : 0);
  return cat(header({ length: data.length, flags, id }), rtr ? new Uint8Array() : data);
}

function decode(bytes) {
  const [, , flags, id] = new Uint32Array(bytes.buffer, 0, 4);
  const data = bytes.subarray(16);
  const body = flags & FLAG_RTR ? `R${data.length || ""}` : data.toHex();
  return `${id.toString(16).padStart(flags & FLAG_EXTENDED ? 8 : 3, "0")}#${flags & FLAG_FD ? "#4" : ""}${body}`
    .toUpperCase();
}

/** `count` different frames with one id. */
export function numbered(count, id = "100") {
  return Array.from({ length: count }, (_, i) => `${id}#${i.toString(16).toUpperCase().padStart(6, "0")}`);
}

export class CanGuest {
  constructor(driver) {
    this.driver = driver;
  }

  static async attach(socketPath, { features = ALL_FEATURES, started = true, ...options } = {}) {
    const guest = new CanGuest(await Driver.attach(socketPath, { features, ...options }));
    if (started) await guest.start();
    return guest;
  }

  async #ask(queue, parts) {
    return (await this.driver.queues[queue].request(parts, 1))[0];
  }

  control(bytes) {
    return this.#ask(2, [bytes]);
  }

  start() {
    return this.control(fromHex("0102"));
  }

  stop() {
    return this.control(fromHex("0202"));
  }

  /** Resolves with the result. Each of `parts` is a descriptor. */
  sendBytes(...parts) {
    return this.#ask(0, parts);
  }

  send(text) {
    return this.sendBytes(encode(text));
  }

  /** Puts all the frames on the ring at once, as far as they fit. */
  sendAll(texts) {
    return Promise.all(texts.map((text) => this.send(text)));
  }

  receiveBytes(room = 80) {
    return this.driver.queues[1].request([], room);
  }

  /** Gives the device `count` buffers, and resolves with the frames in them. */
  async receive(count = 1, room = 80) {
    return (await Promise.all(Array.from({ length: count }, () => this.receiveBytes(room)))).map(decode);
  }

  async status() {
    return [...await this.driver.frontend.readConfig(0, 2)];
  }

  [Symbol.asyncDispose]() {
    return this.driver[Symbol.asyncDispose]();
  }
}

/** A bus, and an owner for all that joins it. */
export class Scene extends AsyncDisposableStack {
  errors = [];
  /** What has been on the bus. */
  seen = [];
  #sockets = 0;
  #onError = (error) => void this.errors.push(error.message);

  constructor(options, dir = tempDir()) {
    super();
    this.dir = this.use(dir);
    this.bus = new CanBus({ onFrame: (frame) => void this.seen.push(frame), onError: this.#onError, ...options });
  }

  /** Returns the path of a new controller's socket. */
  serve(options) {
    const socketPath = this.dir.join(`can${this.#sockets++}`);
    this.use(serveCan({ socketPath, bus: this.bus, onError: this.#onError, ...options }));
    return socketPath;
  }

  async guest(options, socketPath = this.serve()) {
    return this.use(await CanGuest.attach(socketPath, options));
  }

  node() {
    return this.use(this.bus.join());
  }
}

export function busTest(name, body) {
  test(name, async () => {
    await using scene = new Scene();
    await body(scene);
  });
}
