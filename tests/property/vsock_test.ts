import assert from "node:assert/strict";
import * as P from "../../devices/vsock/packet.ts";
import { StreamSocket } from "../../devices/vsock/socket_endpoint.ts";
import * as S from "../../ffi/libc/socket.ts";
import { assertBytes, concat, LAYOUTS, pattern, vsockTest } from "../devices/vsock/support/mod.ts";
import { until } from "../support/mod.ts";
import { fc, runs } from "./support.ts";

const SOURCE = pattern(2 ** 22);
const scratch = new Uint8Array(2 ** 18);

/** One direction of a stream. */
class Direction {
  sent = 0;
  received = 0;
  /** Whether the sender has ended it, and whether the receiver has seen the end. */
  shut = false;
  ended = false;
  readonly #chunks: Uint8Array[] = [];

  next(length: number): Uint8Array {
    return SOURCE.subarray(this.sent, this.sent + (this.shut ? 0 : length));
  }

  arrive(bytes: Uint8Array): void {
    assert.ok(!this.ended, "Data came after the end");
    this.#chunks.push(bytes);
    this.received += bytes.length;
  }

  get caughtUp(): boolean {
    return this.received >= this.sent && this.ended === this.shut;
  }

  check(): void {
    assertBytes(concat(this.#chunks), SOURCE.subarray(0, this.sent));
  }
}

/** A guest and a host program on one stream. Neither does anything until it is told to, nor ever waits. */
class Conversation {
  readonly up = new Direction();
  readonly down = new Direction();
  readonly #raw;
  readonly #host;
  readonly #ringBytes: number;
  /** The credit in the device's latest packet. */
  #credit;

  constructor({ raw, host }, bufAlloc: number, ringBytes: number) {
    this.#ringBytes = ringBytes;
    this.#raw = raw;
    this.#host = host;
    this.#credit = { bufAlloc, fwdCnt: 0 };
  }

  collect(): void {
    const { inbox, defaults } = this.#raw;
    for (const packet of inbox.splice(0)) {
      if (packet.op !== P.OP_RST) this.#credit = packet;
      if (packet.op === P.OP_RW) this.down.arrive(packet.data);
      if (packet.op === P.OP_SHUTDOWN && packet.flags & P.SHUTDOWN_SEND) this.down.ended = true;
      assert.ok(this.down.received - defaults.fwdCnt <= defaults.bufAlloc, "The device went over the guest's credit");
    }
  }

  guestWrites(length: number): void {
    const bytes = this.up.next(
      Math.min(length, P.creditLeft(this.#credit.bufAlloc, this.up.sent, this.#credit.fwdCnt)),
    );
    if (bytes.length > 0) this.#raw.write(bytes);
    this.up.sent += bytes.length;
  }

  /** Fills the host's socket if the credit allows that in a few writes, so that the device has to keep data. */
  async guestFloods(): Promise<void> {
    for (let left = 8; left > 0; left--) {
      this.guestWrites(2 ** 18);
      await new Promise(setImmediate);
      this.collect();
    }
  }

  guestReads(length: number): void {
    const { defaults } = this.#raw;
    const fwdCnt = Math.min(this.down.received, defaults.fwdCnt + length);
    if (fwdCnt > defaults.fwdCnt) this.#raw.send(P.OP_CREDIT_UPDATE, { fwdCnt: defaults.fwdCnt = fwdCnt });
  }

  guestWidens(length: number): void {
    this.#raw.send(P.OP_CREDIT_UPDATE, { bufAlloc: this.#raw.defaults.bufAlloc += length });
  }

  guestAsksForCredit(): void {
    this.#raw.send(P.OP_CREDIT_REQUEST);
  }

  guestTakesBuffers(length: number): void {
    this.#raw.wire.receiving = length % 2 === 1;
  }

  guestShuts(): void {
    if (!this.up.shut) this.#raw.send(P.OP_SHUTDOWN, { flags: P.SHUTDOWN_SEND });
    this.up.shut = true;
  }

  /** It keeps to what the guest can take in a few hundred round trips. */
  hostWrites(length: number): void {
    const bytes = this.down.next(Math.min(length, 4 * this.#raw.defaults.bufAlloc, 8 * this.#ringBytes));
    if (bytes.length > 0) this.down.sent += S.send(this.#host.fd, bytes) ?? 0;
  }

  hostReads(length: number): void {
    const count = S.receive(this.#host.fd, scratch.subarray(0, length));
    if (count === 0) this.up.ended = true;
    else if (count) this.up.arrive(scratch.slice(0, count));
  }

  hostShuts(): void {
    if (!this.down.shut) this.#host.endWrites();
    this.down.shut = true;
  }

  /** Only reads, so a wake-up that was lost is not made up for by a later write. */
  async catchUp(): Promise<void> {
    this.#raw.wire.receiving = true;
    await until(() => {
      this.collect();
      this.guestReads(Infinity);
      this.hostReads(2 ** 18);
      return this.up.caughtUp && this.down.caughtUp;
    });
    this.up.check();
    this.down.check();
  }
}

const WEIGHTS = {
  guestWrites: 12,
  hostWrites: 12,
  guestFloods: 2,
  guestReads: 6,
  hostReads: 4,
  guestTakesBuffers: 3,
  guestWidens: 1,
  guestAsksForCredit: 1,
  catchUp: 1,
  guestShuts: 1,
  hostShuts: 1,
};
const step = fc.record({
  move: fc.oneof(...Object.entries(WEIGHTS).map(([move, weight]) => ({ arbitrary: fc.constant(move), weight }))),
  length: fc.oneof(...[10, 5000, 150_000].map((max) => fc.integer({ min: 1, max }))),
  turns: fc.nat(3),
});
const settings = fc.record({
  txBufferSize: fc.constantFrom(1, 5000, 2 ** 16, 2 ** 18),
  bufAlloc: fc.constantFrom(1, 3000, 2 ** 18),
  rxPayloadSize: fc.constantFrom(500, 4096, 65536),
  queueSize: fc.constantFrom(2, 64),
  features: fc.constantFrom(...LAYOUTS.map(([, features]) => features)),
});

vsockTest("a stream delivers exactly what was sent under any order of credit, shutdown and slow reads", async (rig) => {
  const { becomeEdgeTriggered } = StreamSocket.prototype;
  const edgeTriggered = new Set();
  rig.use({ [Symbol.dispose]: () => StreamSocket.prototype.becomeEdgeTriggered = becomeEdgeTriggered });
  StreamSocket.prototype.becomeEdgeTriggered = function() {
    edgeTriggered.add(this);
    return becomeEdgeTriggered.call(this);
  };

  const steps = fc.array(step, { maxLength: 50, size: "max" });
  const property = fc.asyncProperty(settings, steps, async ({ txBufferSize, bufAlloc, ...options }, steps) => {
    const machine = rig.serve({ txBufferSize });
    await using _ = machine.vsock;
    const ends = await machine.rawConnection({ bufAlloc, fwdCnt: 0 }, options);
    const conversation = new Conversation(ends, txBufferSize, options.queueSize * options.rxPayloadSize);
    for (const { move, length, turns } of steps) {
      await conversation[move](length);
      for (let left = turns; left > 0; left--) await new Promise(setImmediate);
      conversation.collect();
    }
    await conversation.catchUp();
    conversation.guestShuts();
    conversation.hostShuts();
    await conversation.catchUp();
  });
  await fc.assert(property, { ...runs(40), endOnFailure: true });
  assert.ok(edgeTriggered.size >= 5, `Only ${edgeTriggered.size} host sockets became edge-triggered`);
});
