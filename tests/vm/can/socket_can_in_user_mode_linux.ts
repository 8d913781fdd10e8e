/** The inner half of ../can_socket_test.ts. Here "the host" is User-mode Linux, and the guests are our own driver. */
import assert from "node:assert/strict";
import { CAN_MTU } from "../../../devices/can/linux_frame.ts";
import { openCanSocket } from "../../../ffi/kernel/can.ts";
import * as S from "../../devices/can/support.ts";
import { CanGuest, KINDS, NOT_OK, numbered, OK, parseFrame, Scene } from "../../devices/can/support.ts";
import { fdCount, u32 } from "../../support/mod.ts";
import { backEndCommand, Child, execute, insideUserModeLinux, stableProgram, startBackEnd } from "../harness/mod.ts";
import { TempDir, until, within } from "../harness/mod.ts";

// On a real machine, a CAN interface may lead to a vehicle.
if (!insideUserModeLinux()) throw new Error("This file uses CAN interfaces, so only can_socket_test.ts may run it");

const test = (name, body) => Deno.test(name, () => within("the test to end", body(), 180_000));
const eventually = (condition) => until(`${condition}`, condition);
const canUtil = (name) => stableProgram(name, "can-utils");
const iproute = async (name, args) => execute([...await stableProgram(name, "iproute2"), ...args.split(" ")]);
const ip = (args) => iproute("ip", args);
const cansend = async (name, text) => execute([...await canUtil("cansend"), name, text]);
const addInterface = (name, mtu = 72) => ip(`link add ${name} mtu ${mtu} up type vcan`);
/** The lines of a log without their times. */
const entries = (log) => log.split("\n").slice(0, -1).map((line) => line.replace(/^\S+ /, ""));

const BUS_OFF = "20000040#0000000000000000";
const RESTARTED = "20000100#0000000000000000";
let interfaces = 0;

/** /tmp is read-only here, and only the harness's folders follow TMPDIR. */
function sceneOn(name) {
  const dir = new TempDir();
  return new Scene({ interface: name }, Object.assign(dir, { join: dir.file }));
}

/** A test with an interface of its own, which the scene's bus is on. */
function interfaceTest(title, body, mtu) {
  test(title, async () => {
    const name = `vcan${interfaces++}`;
    await addInterface(name, mtu);
    await using scene = sceneOn(name);
    await body(scene, name);
  });
}

/** Resolves once it listens. */
async function candump(scene, name) {
  const listeners = () => Deno.readTextFileSync("/proc/net/can/rcvlist_all").split(` ${name} `).length;
  const before = listeners();
  const child = scene.use(new Child([...await canUtil("candump"), "-L", name], { name: "candump" }));
  await child.until("candump to listen", () => listeners() > before);
  return child;
}

async function startOn(scene, names, ...more) {
  const paths = names.map((_, i) => scene.dir.join(`s${i}`));
  const args = ["-s", scene.dir.join("s"), "-c", `${names.length}`, "-d", names.join(" "), ...more];
  const backEnd = scene.use(await startBackEnd("can", args, paths));
  return { backEnd, guests: await Array.fromAsync(paths, async (path) => scene.use(await CanGuest.attach(path))) };
}

async function assertRefusesToStart(scene, names, message) {
  await using child = new Child(backEndCommand("can", ["-s", scene.dir.join("s"), "-d", names]), { name: "back end" });
  assert.equal((await child.exited).code, 1);
  assert.match(child.stderr, /^vhost-user-can: [^\n]+\n$/);
  assert.match(child.stderr, message);
  assert.deepEqual([...Deno.readDirSync(scene.dir.path)], []);
}

interfaceTest("every kind of frame passes both ways, and --dump prints what candump does", async (scene, name) => {
  await addInterface("other");
  const { backEnd, guests: [guest, neighbour, stranger] } = await startOn(scene, [name, name, "other"], "--dump");
  const dump = await candump(scene, name);
  assert.deepEqual(await guest.sendAll(KINDS), KINDS.map(() => OK));
  const fromHost = KINDS.toReversed();
  for (const text of fromHost) await cansend(name, text);
  assert.deepEqual(await guest.receive(KINDS.length), fromHost);
  assert.deepEqual(await neighbour.receive(2 * KINDS.length), [...KINDS, ...fromHost]);
  const wanted = [...KINDS, ...fromHost].map((text) => `${name} ${text}`);
  await eventually(() => [dump, backEnd].every(({ stdout }) => entries(stdout).length >= wanted.length));
  assert.deepEqual([entries(dump.stdout), entries(backEnd.stdout)], [wanted, wanted]);
  await cansend("other", "002#");
  assert.deepEqual(await stranger.receive(), ["002#"]);
});

for (const [title, features] of [["with", S.ALL_FEATURES], ["without", S.CLASSIC]]) {
  interfaceTest(`four guests ${title} LATE_TX_ACK flood an interface, and a fifth misses nothing`, async (scene) => {
    const [receiver, ...senders] = await Array.fromAsync({ length: 5 }, () => scene.guest({ features }));
    const frames = senders.map((_, i) => numbered(300, `10${i}`));
    const results = await Promise.all(senders.map((sender, i) => sender.sendAll(frames[i])));
    assert.deepEqual(new Set(results.flat()), new Set([OK]));
    const received = await receiver.receive(1200);
    assert.deepEqual(Object.values(Object.groupBy(received, (text) => text.slice(0, 3))), frames);
    await eventually(() => scene.seen.length >= 1200);
    assert.deepEqual([scene.seen.length, scene.errors], [1200, []]);
  });
}

interfaceTest("a classic interface offers no FD, and says why a script's FD frame fails", async (scene) => {
  const [guest, node] = [await scene.guest(), scene.node()];
  assert.equal(guest.driver.frontend.offeredFeatures & 0xfn, S.CLASSIC | S.RTR | S.LATE_TX_ACK);
  assert.deepEqual(await guest.sendAll(["001##4", "002#"]), [NOT_OK, OK]);
  await assert.rejects(node.send(parseFrame("003##4")));
  await node.send(parseFrame("004#"));
  assert.deepEqual([await guest.receive(), (await node.receive()).id], [["004#"], 2]);
  assert.match(scene.errors.at(-1), /does not carry CAN FD/);
}, 16);

interfaceTest("bus-off stops a guest with a notice that outlasts the host's restart", async (scene, name) => {
  let notices = 0;
  const [guest, node] = [await scene.guest({ onConfigChange: () => void notices++ }), scene.node()];
  // Other error frames are neither traffic nor a reason to stop.
  await cansend(name, "20000004#0001200000000000");
  await cansend(name, "001#");
  assert.deepEqual([await guest.receive(), await guest.status(), notices], [["001#"], [0, 0], 0]);
  for (const text of [BUS_OFF, RESTARTED, "002#"]) await cansend(name, text);
  await eventually(() => notices > 0 && scene.seen.length === 2);
  assert.deepEqual([await guest.status(), await guest.send("003#")], [[1, 0], NOT_OK]);
  assert.deepEqual([await guest.stop(), await guest.start(), await guest.status()], [OK, OK, [0, 0]]);
  assert.equal(await guest.send("004#"), OK);
  for (const id of [1, 2, 4]) assert.equal((await node.receive()).id, id);
});

interfaceTest("a full host queue delays frames, loses none, and blocks no other guest", async (scene, name) => {
  const shape = (verb, rate) => iproute("tc", `qdisc ${verb} dev ${name} root tbf rate ${rate} burst 80 limit 80`);
  await shape("add", "8bit");
  await addInterface("free");
  const [guest, other] = [await scene.guest(), await scene.use(sceneOn("free")).guest()];
  const dump = await candump(scene, name);
  const frames = numbered(100);
  let finished = false;
  const results = guest.sendAll(frames).finally(() => finished = true);
  await eventually(async () => /dropped [1-9]/.test(await iproute("tc", `-s qdisc show dev ${name}`)));
  assert.deepEqual([await other.sendAll(frames), finished], [frames.map(() => OK), false]);
  await shape("change", "1mbit");
  assert.deepEqual(await results, frames.map(() => OK));
  await eventually(() => entries(dump.stdout).length >= frames.length);
  assert.deepEqual(entries(dump.stdout), frames.map((text) => `${name} ${text}`));
});

interfaceTest("STOP fails the frames that wait for a full host queue", async (scene, name) => {
  await iproute("tc", `qdisc add dev ${name} root tbf rate 8bit burst 80 limit 80`);
  const guest = await scene.guest();
  // The frames that are stuck in the queue would keep the module can_raw in use.
  scene.defer(() => ip(`link delete ${name}`));
  const results = guest.sendAll(numbered(50));
  await eventually(() => scene.seen.length > 0);
  await guest.stop();
  assert.equal((await results).at(-1), NOT_OK);
});

interfaceTest("only LATE_TX_ACK waits for a frame's echo, and fails a frame that has none", async (scene, name) => {
  const [early, late] = [await scene.guest({ features: S.CLASSIC }), await scene.guest()];
  // An echo passes the receiving side's filters, and this one sends it to an interface that is down.
  await ip("link add sink type vcan");
  await iproute("tc", `qdisc add dev ${name} ingress`);
  await iproute("tc", `filter add dev ${name} ingress u32 match u32 0 0 action mirred egress redirect dev sink`);
  assert.deepEqual(await Promise.all([early.send("001#"), late.send("002#")]), [OK, NOT_OK]);
});

interfaceTest("a process that is held up does not fail the frames whose echoes wait for it", async (scene) => {
  const node = scene.node();
  const sent = Promise.all(numbered(40).map((text) => node.send(parseFrame(text))));
  // This is longer than the time for a confirmation.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5100);
  await sent;
});

interfaceTest(
  "a process that is held up gets what fits its receive buffer, and then carries on",
  async (scene, name) => {
    const SENT = 30_000;
    Deno.writeTextFileSync("/proc/sys/net/core/rmem_max", `${2 ** 30}`);
    const guest = await scene.guest();
    const sender = scene.use(openCanSocket(name).fd);
    const send = (id, number) => assert.equal(sender.write(u32(id, 4, number, 0)), CAN_MTU);
    for (let i = 0; i < SENT; i++) send(1, i);
    await eventually(() => (send(2, 0), scene.seen.at(-1)?.id === 2));
    const kept = scene.seen.filter(({ id }) => id === 1).map(({ data }) => new Uint32Array(data.buffer)[0]);
    // Linux doubles the 4 MiB, and charges several hundred bytes for a frame. Its default would hold a few hundred frames.
    assert.ok(kept.length > 5000 && kept.length < SENT, `${kept.length} frames`);
    assert.deepEqual(kept, [...kept.keys()]);
    assert.deepEqual([await guest.receive(), await guest.send("003#"), scene.errors], [["001#00000000"], OK, []]);
  },
);

interfaceTest("an interface that goes down is bus-off, and works again when it is up", async (scene, name) => {
  const guest = await scene.guest();
  await ip(`link set ${name} down`);
  await eventually(async () => (await guest.status())[0] === 1);
  assert.deepEqual(scene.errors, [`Cannot use the CAN interface ${name}: it is down. Run: ip link set ${name} up`]);
  // A restart that comes too soon ends the same way.
  assert.deepEqual([await guest.start(), await guest.send("001#"), await guest.status()], [OK, NOT_OK, [1, 0]]);
  await ip(`link set ${name} up`);
  assert.deepEqual([await guest.start(), await guest.send("002#")], [OK, OK]);
});

interfaceTest("an interface that is down at the start is logged, and used once it is up", async (scene, name) => {
  await ip(`link set ${name} down`);
  const { backEnd, guests: [guest] } = await startOn(scene, [name]);
  await backEnd.until("the error", () => /ERROR .* it is down\. Run: ip link set/.test(backEnd.stderr));
  await ip(`link set ${name} up`);
  assert.equal(await guest.send("001#"), OK);
});

interfaceTest("an interface that is deleted is bus-off, and is used again when it is back", async (scene, name) => {
  const [guest, node] = [await scene.guest(), scene.node()];
  const fds = fdCount();
  await ip(`link delete ${name}`);
  await eventually(async () => (await guest.status())[0] === 1);
  await assert.rejects(node.send(parseFrame("001#")));
  assert.match(scene.errors.at(-1), /it is gone/);
  await addInterface(name);
  await eventually(() => fdCount() === fds);
  assert.deepEqual([await guest.start(), await guest.send("002#"), (await node.receive()).id], [OK, OK, 2]);
  await cansend(name, "003#");
  assert.deepEqual(await guest.receive(), ["003#"]);
});

interfaceTest("an interface that is missing or not CAN gets one line, and no socket is left", async (scene, name) => {
  await assertRefusesToStart(scene, `${name} absent`, /absent: No such device.*ip link add absent up type vcan/);
  await assertRefusesToStart(scene, "lo", /lo: it is another kind of interface\. Look for link\/can/);
});

// This comes last, because it takes SocketCAN away for good.
test("a kernel without CAN gets one line", async () => {
  await using scene = sceneOn();
  const busybox = await stableProgram("busybox");
  for (const module of ["can_raw", "can"]) {
    await eventually(() => execute([...busybox, "rmmod", module]).then(() => true, () => false));
    await assertRefusesToStart(scene, "vcan0", /no SocketCAN: load the module can_raw, or use a virtual bus/);
  }
});
