/**
 * Connections under random credit, buffer supply, pauses, slow readers and ways to close must deliver exactly what was
 * sent. `VSOCK_SEEDS=5000` makes it a long run.
 */
import assert from "node:assert/strict";
import { VsockGroup } from "../../../devices/vsock/mod.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { fdCount, until, within } from "../../support/mod.ts";
import { assertBytes, concat, LAYOUTS, pattern, seeded, vsockTest } from "./support/mod.ts";

const SEEDS = Number(Deno.env.get("VSOCK_SEEDS") ?? 16);
const CONNECTIONS = 4;

/** The three kinds of end, each with `read`, `write`, `endWrites` and `close`. */
const guestEnd = (socket) => ({
  read: () => socket.read(),
  write: (bytes) => socket.write(bytes),
  endWrites: () => socket.shutdown(P.SHUTDOWN_SEND),
  close: () => (socket.shutdown(), socket.closed),
});

function scriptEnd(connection) {
  const [reader, writer] = [connection.readable.getReader(), connection.writable.getWriter()];
  return {
    read: async () => (await reader.read()).value,
    write: (bytes) => writer.write(bytes),
    endWrites: () => writer.close(),
    close: () => connection.close(),
  };
}

class Scenario {
  constructor(rig, seed) {
    this.random = seeded(seed);
    this.txBufferSize = this.pick([1, 100, 5000, 65536, 2 ** 18]);
    this.credit = this.pick([1, 100, 5000, 70_000, 2 ** 18]);
    this.rxPayloadSize = this.pick([1, 50, 4096, 65536]);
    const groups = [new VsockGroup()];
    this.machines = [3, 4].map((guestCid) => rig.serve({ guestCid, groups, txBufferSize: this.txBufferSize }));
  }

  pick(choices) {
    return choices[this.random(choices.length)];
  }

  async dawdle(most) {
    for (let count = this.random(4) ? 0 : this.random(most); count > 0; count--) await new Promise(setImmediate);
  }

  async attach() {
    const { credit, rxPayloadSize } = this;
    this.guests = await Array.fromAsync(
      this.machines,
      (machine) =>
        machine.guest({ credit, rxPayloadSize, features: this.pick(LAYOUTS)[1], queueSize: this.pick([1, 2, 8, 64]) }),
    );
  }

  async open(port, type) {
    const [[machine], [guest]] = [this.machines, this.guests];
    const kind = this.pick(["unix", "unix", "script", "sibling", "self"]);
    if (kind === "unix") {
      const { socket, host } = await machine.fromGuest(guest, type, port);
      return [guestEnd(socket), host];
    }
    const peer = { script: guest, self: guest, sibling: this.guests[1] }[kind];
    const accepted = new Promise((resolve) => peer.listen(port, resolve, type));
    const near = kind === "script"
      ? scriptEnd(await machine.vsock.connect(port, { type: type === P.TYPE_STREAM ? "stream" : "seqpacket" }))
      : guestEnd(await guest.connect(port, { cid: peer.wire.cid, type }));
    return [near, guestEnd(await accepted)];
  }

  /** As much as takes some hundred packets. */
  chunks(type) {
    const window = Math.min(this.txBufferSize, this.credit);
    const longest = Math.min(
      8 * Math.min(window, 10 * this.rxPayloadSize),
      type === P.TYPE_STREAM ? 200_000 : Math.min(window, 200_000),
    );
    return Array.from(
      { length: this.random(12) },
      () => pattern(this.pick([1, longest, 1 + this.random(longest)]), this.random(1e6)),
    );
  }

  async send(end, chunks) {
    for (const chunk of chunks) {
      await this.dawdle(5);
      await end.write(chunk);
    }
  }

  async check(end, chunks, type) {
    const received = [];
    await this.dawdle(300);
    for (let chunk; (chunk = await end.read()); await this.dawdle(10)) received.push(chunk);
    assertBytes(concat(received), concat(chunks));
    if (type === P.TYPE_SEQPACKET) {
      assert.deepEqual(received.map(({ length }) => length), chunks.map(({ length }) => length));
    }
  }

  async converse(ends, type) {
    const [a, b] = this.random(2) ? ends : ends.toReversed();
    const [there, back] = [this.chunks(type), this.chunks(type)];
    const say = (end, chunks) => this.send(end, chunks).then(() => end.endWrites());
    await Promise.all(
      this.pick([
        () => [say(a, there), say(b, back), this.check(b, there, type), this.check(a, back, type)],
        () => [
          say(a, there),
          this.check(b, there, type).then(() => this.send(b, back)).then(() => b.close()),
          this.check(a, back, type),
        ],
        () => [this.send(a, there).then(() => a.close()), this.check(b, there, type)],
      ])(),
    );
    await Promise.all([a.close(), b.close()]);
  }

  async disturb({ wire }, over) {
    while (!over()) {
      const pauses = this.random(8) === 0;
      if (pauses) await wire.driver.pause();
      else wire.receiving = false;
      await this.dawdle(40);
      if (pauses) await wire.driver.resume();
      else wire.receiving = true;
      for (let count = 1 + this.random(20); count > 0; count--) await new Promise(setImmediate);
    }
  }
}

for (let seed = 0; seed < SEEDS; seed++) {
  vsockTest(`random connections deliver exactly what was sent (seed ${seed})`, async (rig) => {
    const scenario = new Scenario(rig, seed);
    await scenario.attach();
    const fds = fdCount();
    let over = false;
    const disturbing = Promise.all(scenario.guests.map((guest) => scenario.disturb(guest, () => over)));
    const conversations = Array.from({ length: CONNECTIONS }, async (_, port) => {
      const type = scenario.pick([P.TYPE_STREAM, P.TYPE_SEQPACKET]);
      await scenario.converse(await scenario.open(port, type), type);
    });
    await within(Promise.all(conversations), 30_000).finally(() => (over = true, disturbing));
    const unixListeners = [...Deno.readDirSync(rig.dir.path)].filter(({ name }) => name.includes("_")).length;
    await until(() => fdCount() === fds + unixListeners && rig.deadlines.count === 0);
  });
}
