/** The executable at work: its settings take effect, and it holds and uses nothing that it does not need. */
import assert from "node:assert/strict";
import { VsockGuest } from "../../devices/vsock/driver/mod.ts";
import { VsockWire } from "../../devices/vsock/driver/wire.ts";
import * as P from "../../devices/vsock/packet.ts";
import { HostListener, HostSocket, RawGuest, text, utf8 } from "../devices/vsock/support/mod.ts";
import { fdCount, mappingCount, until } from "../support/mod.ts";
import { untilAsleep } from "../support/usage.ts";
import { sceneTest } from "./executable.ts";

sceneTest("--guest-cid, --tx-buffer-size and --queue-size reach the device", async (scene) => {
  const child = await scene.serve(["--guest-cid", 42, "--tx-buffer-size", 5000, "--queue-size", 64]);
  await assert.rejects(VsockWire.attach(scene.socketPath, { queueSize: 128 }), /SET_VRING_NUM: the other side refused/);
  await child.logged(/ERROR.*128/);
  const raw = new RawGuest(scene.use(await VsockWire.attach(scene.socketPath, { queueSize: 64 })), { dstPort: 1 });
  scene.use(new HostListener(`${scene.udsPath}_1`));
  raw.send(P.OP_REQUEST);
  const { dstCid, bufAlloc } = await raw.expect(P.OP_RESPONSE);
  assert.deepEqual([dstCid, bufAlloc], [42, 5000]);
});

const GUESTS = [[3, "a+b"], [4, "b"], [5], [6]].map(([cid, groups]) => ({
  guest_cid: cid,
  socket: `s${cid}`,
  uds_path: `u${cid}`,
  ...groups && { groups },
}));

for (const form of ["--vm", "--config"]) {
  sceneTest(`${form} serves several guests, and those that share a group reach each other`, async (scene) => {
    const spell = (guest, between, separator) =>
      Object.entries(guest).map((pair) => pair.join(between)).join(separator);
    Deno.writeTextFileSync(
      scene.dir.join("c.yaml"),
      `vms:${GUESTS.map((guest) => `\n- ${spell(guest, ": ", "\n  ")}`).join("")}`,
    );
    const args = form === "--vm" ? GUESTS.flatMap((guest) => [form, spell(guest, "=", ",")]) : [form, "c.yaml"];
    const child = scene.spawn(args, { cwd: scene.dir.path });
    await child.logged(/Listening/, GUESTS.length);
    const guests = await Array.fromAsync(
      GUESTS,
      async ({ socket }) => scene.use(await VsockGuest.attach(scene.dir.join(socket))),
    );
    for (const guest of guests) guest.listen(1, (socket) => socket.write(utf8(`${guest.wire.cid}`)));
    const reached = [];
    for (const guest of guests) {
      const ask = ({ guest_cid: cid }) =>
        guest.connect(1, { cid }).then(async (socket) => text(await socket.read()), () => "-");
      reached.push((await Promise.all(GUESTS.map(ask))).join(""));
    }
    assert.deepEqual(reached, ["34--", "34--", "--56", "--56"]);
    assert.deepEqual([await child.kill(), scene.files], [0, ["c.yaml"]]);
  });
}

/** The value of `read`, once that has been the same for half a second. */
function steady(read) {
  return until(async () => {
    const first = read();
    await new Promise((resolve) => setTimeout(resolve, 500));
    return `${read()}` === `${first}` && first;
  });
}

sceneTest("200 front ends in a row leave the counts of fds and mappings unchanged", async (scene) => {
  const child = await scene.serve();
  const count = () => [fdCount(child.pid), mappingCount(child.pid)];
  let before;
  for (let i = 0; i <= 200; i++) {
    // Right after its start, the process can still have an fd that it is about to close.
    if (i === 1) before = await steady(count);
    using listener = new HostListener(`${scene.udsPath}_1`);
    await using guest = await VsockGuest.attach(scene.socketPath, { queueSize: 4 });
    await (await guest.connect(1)).write(utf8(`${i}`));
    assert.equal(text(await (await listener.accept()).read()), `${i}`);
    assert.equal(mappingCount(child.pid), 1);
  }
  await until(() => count().every((value, i) => value <= before[i]));
  assert.deepEqual(count(), [before[0], 0]);
});

sceneTest("idle and stalled connections of every kind make the process do no work", async (scene) => {
  const child = await scene.serve();
  const raw = new RawGuest(scene.use(await VsockWire.attach(scene.socketPath, { queueSize: 4 })), { dstPort: 1 });
  const listener = scene.use(new HostListener(`${scene.udsPath}_1`));
  const shutdown = (flags) => raw.send(P.OP_SHUTDOWN, { flags });
  const states = {
    idle() {},
    hostIsFull: () => raw.clog(),
    guestHasNoCredit: (host) => host.write("waiting"),
    hostHasClosed: (host) => host.write("waiting").then(() => host.close()),
    hostHasEnded: (host) => host.endWrites(),
    hostIsDeaf: (host) => (host.endReads(), raw.write("unheard")),
    guestHasEnded: () => shutdown(P.SHUTDOWN_SEND),
    guestIsDeaf: (host) => host.write("waiting").then(() => shutdown(P.SHUTDOWN_RECEIVE)),
    guestHasClosed: () => raw.clog().then(() => shutdown(P.SHUTDOWN_BOTH)),
    guestHasReset: () => raw.clog().then(() => raw.send(P.OP_RST)),
    async guestHasNoBuffers(host) {
      raw.wire.receiving = false;
      raw.send(P.OP_CREDIT_UPDATE, { bufAlloc: 2 ** 20 });
      await host.write(new Uint8Array(50_000));
    },
  };
  for (const [srcPort, enter] of Object.values(states).entries()) {
    Object.assign(raw.defaults, { srcPort, bufAlloc: 0 });
    await raw.drain();
    raw.send(P.OP_REQUEST);
    await raw.expect(P.OP_RESPONSE);
    await enter(await listener.accept());
  }
  await scene.use(HostSocket.connect(scene.udsPath)).write("CONN");
  await raw.sent();

  await untilAsleep(child.pid, 7000);
  assert.doesNotMatch(child.stderr, /ERROR/);
});
