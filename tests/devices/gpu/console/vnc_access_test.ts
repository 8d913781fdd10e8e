/** Who gets in, and what a bad viewer costs. */
import assert from "node:assert/strict";
import { MAX_HANDSHAKES, MAX_VIEWERS } from "../../../../devices/gpu/console/rfb/server.ts";
import { ascii, fdCount, until } from "../../../support/mod.ts";
import { residentMib } from "../../../support/usage.ts";
import { Cmd, noise } from "../support/guest.ts";
import { Encoding, Message, RfbClient, XRGB } from "./support/rfb_client.ts";
import { untilShown, vncTest } from "./support/vnc_rig.ts";

const TCP = { port: 0, password: "sesame" };

vncTest("each version gets in, with and without a password", async (rig) => {
  await rig.guest.show(1, 8, 8, noise(64));
  for (const { address } of [rig.vnc, rig.serveVnc(TCP), rig.serveVnc({ port: 0, allowNoPassword: true })]) {
    for (const minor of [3, 5, 7, 8, 889]) await untilShown(await rig.connect({ address, minor, ...TCP }), noise(64));
  }
});

vncTest("a wrong password is refused in each version, and a host that keeps guessing must wait", async (rig) => {
  for (const [minor, message] of [[3, "Refused"], [7, "Refused"], [8, "Refused: the password is wrong"]]) {
    await assert.rejects(rig.connect({ minor, password: "sesamE" }), { message });
    assert.match(rig.errors.pop(), /^Cannot serve the viewer at 127.0.0.1:\d+: the password is wrong$/);
  }
  await rig.connect(TCP);
  await until(() => rig.connect().catch(({ message }) => /too many wrong passwords/.test(message)));
  await assert.rejects(rig.connect(TCP), /too many wrong passwords/);
  await until(() => rig.connect(TCP).catch(() => false), 10_000, { intervalMs: 200 });
  rig.errors.length = 0;
}, { vnc: TCP });

vncTest("a client cannot skip the password by choosing no security", async (rig) => {
  using client = await RfbClient.open(rig.vnc.address);
  await client.send(ascii("RFB 003.008\n"), [1, 1], Message.extendedKey(0, 30, true));
  assert.equal((await client.read(18)).toString("hex", 12), "0102" + "00000001");
  await client.closed();
  assert.match(rig.errors.pop(), /security type 1 was not offered/);
  assert.deepEqual(rig.keyboard.reports, []);
}, { vnc: TCP });

vncTest("wrong options are named", (rig) => {
  const { address } = rig.serveVnc(TCP);
  const cases = [
    [{ port: 0 }, /a TCP port needs a password, or allowNoPassword/],
    [{ port: 0, password: "" }, /password of 0 bytes: VNC allows 1 to 8/],
    [{ port: 0, password: "123456789" }, /password of 9 bytes/],
    [{ ...TCP, path: "/tmp/x" }, /give one of path and port/],
    [{ ...TCP, port: 65536 }, /port/],
    [{ ...TCP, port: Number(address.split(":")[1]) }, /Cannot listen on 127.0.0.1:\d+: .*in use/],
    [{ path: rig.vnc.address }, /another process or device is listening/],
    [{ scanout: 16 }, /scanout/],
    [{ screen: rig.gpu }, /screen/],
    [{ keyboard: {} }, /keyboard/],
  ];
  for (const [options, message] of cases) assert.throws(() => rig.serveVnc(options), message);
});

vncTest("a server that has ended has hung up, and its port and its path are free at once", async (rig) => {
  const tcp = rig.serveVnc({ ...TCP, hostname: "localhost" });
  const seen = [];
  for (const server of [rig.vnc, tcp]) {
    const client = await rig.connect({ address: server.address, ...TCP });
    await server.shutdown();
    await client.closed();
  }
  const callbacks = { onConnect: (name) => seen.push(`+${name}`), onDisconnect: (name) => seen.push(`-${name}`) };
  rig.serveVnc({ ...TCP, hostname: "localhost", port: Number(tcp.address.split(":").at(-1)) });
  const again = rig.serveVnc({ path: rig.vnc.address, ...callbacks });
  await rig.connect();
  await again.shutdown();
  assert.deepEqual(seen, [`+${again.address}`, `-${again.address}`]);
});

vncTest("a malformed viewer is thrown out with the reason, and leaves nothing behind", async (rig) => {
  const fds = fdCount();
  const cases = [
    [[7], /message type 7 is unknown/],
    [[255, 1], /QEMU's message 1 was not offered/],
    [Message.format({ ...XRGB, bits: 24 }), /a pixel cannot have 24 bits/],
    [Message.format({ ...XRGB, bits: 16 }), /the red of its pixel format does not fit in 16 bits/],
    [Message.format({ ...XRGB, shift: [16, 8, 255] }), /the blue of its pixel format/],
  ];
  for (const [message, reason] of cases) {
    using client = await rig.connect();
    await client.send(Message.request(false, [0, 0, 1280, 800]), message);
    await client.closed();
    assert.match(rig.errors.pop(), reason);
  }
  {
    using browser = await RfbClient.open(rig.vnc.address);
    await browser.send(ascii("GET / HTTP/1.1\r\n"));
    await browser.closed();
    assert.match(rig.errors.pop(), /"GET \/ HTTP\/1" is not the greeting of a VNC client/);
  }
  await until(() => fdCount() === fds);
});

vncTest("silent clients shut nobody out, and a viewer too many is told so", async (rig) => {
  const silent = [];
  for (let i = 0; i < MAX_HANDSHAKES; i++) silent.push(rig.use(await RfbClient.open(rig.vnc.address)));
  const viewers = [];
  for (let i = 0; i < MAX_VIEWERS; i++) viewers.push(await rig.connect());
  await silent[0].closed();
  assert.match(rig.errors.pop(), /has not finished its handshake/);
  for (const minor of [3, 8]) {
    await assert.rejects(rig.connect({ minor }), { message: "Refused: there are 16 viewers already" });
  }
  viewers[0][Symbol.dispose]();
  await until(() => rig.connect().catch(() => false));
  rig.errors.length = 0;
});

vncTest("a viewer that asks and never reads holds up nobody, costs no memory, and catches up", async (rig) => {
  const [width, height] = [1024, 768];
  const pictures = [1, 2].map((seed) => noise(width * height, seed));
  for (const id of [1, 2]) await rig.guest.show(id, width, height, pictures[id - 1]);
  const [stuck, other] = [await rig.connect({ encodings: [] }), await rig.connect({ encodings: [Encoding.RAW] })];
  let before;
  for (let i = 0; i < 100; i++) {
    if (i === 20) before = residentMib();
    await stuck.send(Message.request(false, [0, 0, width, height]));
    await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, width, height, 0, i % 2 + 1]);
    await untilShown(other, pictures[i % 2]);
  }
  // The pictures that it has asked for since then would take 240 MiB.
  assert.ok(residentMib() - before < 60, `${residentMib() - before} MiB more`);
  await untilShown(stuck, pictures[1]);
  assert.ok(stuck.received < 3 * pictures[0].byteLength, `${stuck.received} bytes`);
});
