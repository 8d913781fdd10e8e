import assert from "node:assert/strict";
import { VsockGuest } from "../../../../devices/vsock/driver/mod.ts";
import { VsockWire } from "../../../../devices/vsock/driver/wire.ts";
import { CLOSE_TIMEOUT_MS, CONNECT_TIMEOUT_MS } from "../../../../devices/vsock/limits.ts";
import { serveVsock } from "../../../../devices/vsock/mod.ts";
import * as P from "../../../../devices/vsock/packet.ts";
import { VIRTIO_F_EVENT_IDX, VIRTIO_F_INDIRECT_DESC, VIRTIO_F_RING_PACKED } from "../../../../mod.ts";
import { fdCount, mappingCount, tempDir, until, within } from "../../../support/mod.ts";
import { concat, text } from "./bytes.ts";
import { HostListener, HostSocket } from "./host.ts";
import { RawGuest } from "./raw_guest.ts";

export const HOST_PORT = 1234;
export const GUEST_PORT = 5000;
const TEST_TIMEOUT_MS = 60_000;

const COMMON_FEATURES = VIRTIO_F_EVENT_IDX | VIRTIO_F_INDIRECT_DESC | P.VIRTIO_VSOCK_F_SEQPACKET;
/** Names and features. */
export const LAYOUTS = [["split", COMMON_FEATURES], ["packed", COMMON_FEATURES | VIRTIO_F_RING_PACKED]];

/** Takes anything with a `read` that gives `null` at the end. */
export async function readAll(socket) {
  const chunks = [];
  for (let chunk; (chunk = await socket.read());) chunks.push(chunk);
  return concat(chunks);
}

export async function readExactly(socket, length) {
  const chunks = [];
  for (let chunk; length > 0 && (chunk = await socket.read(length)); length -= chunk.length) chunks.push(chunk);
  return concat(chunks);
}

/** Holds back the device's time limits, so that a test can count them and make them expire. */
class Deadlines {
  #real = { setTimeout, clearTimeout };
  #pending = new Set();

  constructor() {
    const real = this.#real;
    globalThis.setTimeout = (callback, ms, ...args) => {
      if (ms !== CONNECT_TIMEOUT_MS && ms !== CLOSE_TIMEOUT_MS) return real.setTimeout(callback, ms, ...args);
      const timer = { ms, fire: () => callback(...args) };
      this.#pending.add(timer);
      return timer;
    };
    globalThis.clearTimeout = (timer) => void (this.#pending.delete(timer) || real.clearTimeout(timer));
  }

  get count() {
    return this.#pending.size;
  }

  /** Waits until there is a limit of `ms`, and lets all such expire. */
  async expire(ms) {
    await until(() => this.#pending.values().some((timer) => timer.ms === ms));
    for (const timer of [...this.#pending]) if (timer.ms === ms && this.#pending.delete(timer)) timer.fire();
  }

  [Symbol.dispose]() {
    Object.assign(globalThis, this.#real);
  }
}

/** One served guest, and ways to put a driver and host programs on it. */
class Machine {
  #rig;

  constructor(rig, name, options) {
    this.#rig = rig;
    this.socketPath = rig.dir.join(`${name}.sock`);
    this.udsPath = rig.dir.join(`${name}.vsock`);
    const { socketPath, udsPath } = this;
    const onError = ({ message }) => rig.errors.push(message);
    this.vsock = rig.use(serveVsock({ socketPath, udsPath, onError, ...options }));
  }

  async guest(options) {
    return this.#rig.use(await VsockGuest.attach(this.socketPath, options));
  }

  /** Its packets go from {@link GUEST_PORT} to {@link HOST_PORT} unless `defaults` says otherwise. */
  async raw(defaults, options) {
    const wire = this.#rig.use(await VsockWire.attach(options?.socket ?? this.socketPath, options));
    return new RawGuest(wire, { srcPort: GUEST_PORT, dstPort: HOST_PORT, ...defaults });
  }

  listen(type = P.TYPE_STREAM, port = HOST_PORT) {
    return this.#rig.use(new HostListener(`${this.udsPath}_${port}`, type));
  }

  /** A host client that has said nothing yet. */
  client() {
    return this.#rig.use(HostSocket.connect(this.udsPath));
  }

  /** A connection that a guest's socket has opened to a Unix socket. */
  async fromGuest(guest, type = P.TYPE_STREAM, port = HOST_PORT) {
    const listener = this.listen(type, port);
    return { socket: await guest.connect(port, { type }), host: await listener.accept() };
  }

  /** A connection that a host client has opened to a guest's socket. */
  async fromHost(guest) {
    const accepted = new Promise((resolve) => guest.listen(GUEST_PORT, resolve));
    const host = this.client();
    await host.write(`CONNECT ${GUEST_PORT}\n`);
    assert.equal(text(await readExactly(host, 8)), `OK ${GUEST_PORT}\n`);
    return { socket: await accepted, host };
  }

  /** A raw guest with one connection open to a Unix socket. */
  async rawConnection(defaults, options) {
    const raw = await this.raw(defaults, options);
    const listener = this.listen(raw.defaults.type);
    raw.send(P.OP_REQUEST);
    await raw.expect(P.OP_RESPONSE);
    return { raw, listener, host: await listener.accept() };
  }
}

class Rig {
  /** What the servers have reported. A test takes those that it expects, and any other fails it. */
  errors = [];
  #stack = new AsyncDisposableStack();
  #machines = 0;
  dir = this.use(tempDir());

  constructor(deadlines) {
    this.deadlines = deadlines;
  }

  use(resource) {
    return this.#stack.use(resource);
  }

  serve(options) {
    return new Machine(this, `vm${this.#machines++}`, options);
  }

  async expectError(expression) {
    assert.match(await until(() => this.errors.shift()), expression);
  }

  [Symbol.asyncDispose]() {
    return this.#stack.disposeAsync();
  }
}

let warmedUp;

async function run(body, deadlines) {
  await using rig = new Rig(deadlines);
  await within(Promise.resolve(body(rig)), TEST_TIMEOUT_MS);
  return rig.errors;
}

/** A test that gets a rig, is bounded in time, and fails if it leaves an error, fd, mapping or time limit behind. */
export function vsockTest(name, body) {
  Deno.test(name, async () => {
    using deadlines = new Deadlines();
    await (warmedUp ??= run((rig) => rig.serve().guest(), deadlines));
    const count = () => ({ fds: fdCount(), mappings: mappingCount(), deadlines: deadlines.count });
    const before = count();
    assert.deepEqual(await run(body, deadlines), []);
    assert.deepEqual(count(), before);
  });
}
