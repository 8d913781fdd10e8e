/** The buffers in which data has waited are freed at once, since V8 is slow to collect them beside a large guest. */
import assert from "node:assert/strict";
import { VsockGuest } from "../../../devices/vsock/driver/mod.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { startScript, tempDir, test, until } from "../../support/mod.ts";
import { residentMib } from "../../support/usage.ts";
import { HostListener, pattern } from "./support/mod.ts";

const MIB = 2 ** 20;
const GUEST_CREDIT = 200_000;
/** So many connections have data waiting at any time, which makes each buffer outlast V8's young generation. */
const OPEN_CONNECTIONS = 32;

/** Opens connections to a back end with no V8 flags, and lets `fill` make data wait in each. Returns its growth in MiB. */
async function growthUnder(guestGib, connections, fill) {
  using dir = tempDir();
  const options = { socketPath: dir.join("vhost"), udsPath: dir.join("vsock"), txBufferSize: MIB };
  await using child = startScript(`
    import { serveVsock } from "~/devices/vsock/mod.ts";
    serveVsock({ ...${JSON.stringify(options)}, onListen: () => console.log("listening") });
  `);
  await child.line();
  using listener = new HostListener(`${options.udsPath}_1`, P.TYPE_SEQPACKET);
  const memorySize = guestGib * 2 ** 30;
  await using guest = await VsockGuest.attach(options.socketPath, { memorySize, credit: GUEST_CREDIT });
  const before = residentMib(child.process.pid);
  let most = before;
  const open = [];
  for (let i = 0; i < connections; i++) {
    const ends = { socket: await guest.connect(1, { type: P.TYPE_SEQPACKET }), host: await listener.accept() };
    await fill(ends);
    await until(() => guest.wire.unsent === 0);
    if (open.push(ends) > OPEN_CONNECTIONS) {
      const { socket, host } = open.shift();
      socket.reset();
      host.close();
    }
    most = Math.max(most, residentMib(child.process.pid));
  }
  return most - before;
}

// V8 collects more often once guests have 8 GiB, so a guest just below that is the worst case.
for (const guestGib of [7, 16]) {
  test(`data that waited for the host leaves no dead buffers beside a guest of ${guestGib} GiB`, async () => {
    const payload = pattern(P.MAX_PAYLOAD);
    const growth = await growthUnder(guestGib, 300, ({ socket }) => {
      // The message never ends, so all of it waits in the back end.
      for (let sent = 0; sent < MIB; sent += payload.length) socket.sendPacket(P.OP_RW, 0, payload);
    });
    assert.ok(growth < 90, `The process grew by ${growth} MiB`);
  });
}

test("nor do the host's messages that waited for the guest's credit", async () => {
  const [first, second] = [pattern(100), pattern(GUEST_CREDIT)];
  const growth = await growthUnder(7, 1000, async ({ host }) => {
    await host.write(first);
    await host.write(second);
  });
  assert.ok(growth < 50, `The process grew by ${growth} MiB`);
});
