/** QEMU as the front end of the simulated network card. Its CPU is halted, and the test drives the card through qtest. */
import assert from "node:assert/strict";
import { assertBytes, cat, fromHex, pattern, u16, u32, u64 } from "../../support/bytes.ts";
import { until } from "../../support/wait.ts";
import { migrate, startQemu } from "./qemu_steps.ts";
import { connectLines, PAGE, qmp, WAIT_MS } from "./rig.ts";

const HLT = 0xf4;
/** The card is in slot 2, and its BAR 4 is put here. QEMU gives each kind of register a page of it. */
const PCI_ADDRESS = 0x80000000 + (2 << 11);
const [COMMON, CONFIG, NOTIFY] = [0, 2, 3].map((page) => 0xfe000000 + page * PAGE);
/** virtio 1.4, 4.1.4.3 Common configuration structure layout. */
const [DRIVER_FEATURE_SELECT, DRIVER_FEATURE, DEVICE_STATUS, QUEUE_SELECT, QUEUE_ENABLE, QUEUE_DESC] = [
  ...[8, 12, 20, 22, 28, 32].map((offset) => COMMON + offset),
];
const VIRTIO_NET_F_MAC = 1 << 5;
const NET_HEADER_SIZE = 12;
const [RECEIVE, TRANSMIT] = [0, 1];

function placesOf(queue) {
  const [descriptors, available, used, buffer] = [0, 1, 2, 3].map((i) => 0x100000 + (4 * queue + i) * PAGE);
  return { descriptors, available, used, buffer };
}

async function startCard(backEnd, ...args) {
  await using stack = new AsyncDisposableStack();
  const path = `/tmp/${crypto.randomUUID()}`;
  Deno.writeFileSync(`${path}.bios`, new Uint8Array(2 ** 16).fill(HLT));
  stack.use(startQemu(
    backEnd,
    ...["-bios", `${path}.bios`, "-global", "virtio-net-pci.romfile=", "-qtest-log", "none"],
    ...["-qtest", `unix:${path}.qtest,server=on,wait=off`, "-qmp", `unix:${path}.qmp,server=on,wait=off`, ...args],
  ));
  const monitor = stack.use(await qmp(`${path}.qmp`));
  const qtest = stack.use(await connectLines(`${path}.qtest`));
  await until(async () => (await monitor.execute("query-status")).running, WAIT_MS, { intervalMs: 200 });
  async function ask(...words) {
    await qtest.send(words.join(" "));
    const reply = await qtest.receive();
    assert.match(reply, /^OK/);
    return reply.slice("OK 0x".length);
  }
  const read = async (address, length) => fromHex(await ask("read", address, length));
  const write = (address, bytes) => ask("write", address, bytes.length, `0x${bytes.toHex()}`);
  return Object.assign(stack.move(), { monitor, ask, read, write });
}

async function setUp({ ask, write }) {
  // BAR 4, and then memory space and bus mastering in the command register.
  for (const [register, value] of [[0x20, COMMON], [4, 6]]) {
    await ask("outl", 0xcf8, PCI_ADDRESS + register);
    await ask("outl", 0xcfc, value);
  }
  await ask("writeb", DEVICE_STATUS, 3);
  // Bit 0 of the second word is VERSION_1.
  for (const [word, bits] of [VIRTIO_NET_F_MAC, 1].entries()) {
    await ask("writel", DRIVER_FEATURE_SELECT, word);
    await ask("writel", DRIVER_FEATURE, bits);
  }
  await ask("writeb", DEVICE_STATUS, 11);
  for (const queue of [RECEIVE, TRANSMIT]) {
    const { descriptors, available, used } = placesOf(queue);
    await ask("writew", QUEUE_SELECT, queue);
    await write(QUEUE_DESC, u64(descriptors, available, used));
    await ask("writew", QUEUE_ENABLE, 1);
  }
  await ask("writeb", DEVICE_STATUS, 15);
}

/** Sends the `count`th frame to the address that the guest sees. Each ring uses only descriptor 0. */
async function loop({ ask, read, write }, count) {
  const frame = cat(new Uint8Array(NET_HEADER_SIZE), await read(CONFIG, 6), pattern(100, count));
  await write(placesOf(TRANSMIT).buffer, frame);
  for (const [queue, flags] of [[RECEIVE, 2], [TRANSMIT, 0]]) {
    const { descriptors, available, buffer } = placesOf(queue);
    await write(descriptors, cat(u64(buffer), u32(frame.length), u16(flags, 0)));
    await write(available, u16(0, count));
    await ask("writew", NOTIFY + 4 * queue, queue);
  }
  for (const queue of [TRANSMIT, RECEIVE]) {
    await until(async () => (await read(placesOf(queue).used + 2, 1))[0] === count, WAIT_MS, { intervalMs: 50 });
  }
  assertBytes(await read(placesOf(RECEIVE).buffer, frame.length), frame);
}

export async function loopThroughQemu(backEnd) {
  {
    await using source = await startCard(backEnd);
    await setUp(source);
    await loop(source, 1);
    await source.monitor.execute("stop");
    await source.monitor.execute("cont");
    await loop(source, 2);
    await migrate(source.monitor);
  }
  await using target = await startCard(backEnd, "-incoming", "exec:cat /tmp/state");
  await loop(target, 3);
}
