/**
 * Runs inside the guest of ../pins_test.ts, and nowhere else: it opens GPIO chips and I2C adapters. The chip is
 * gpio-sim. The adapters are i2c-stub, which speaks only SMBus, and the guest's own virtio adapter, which speaks I2C.
 */
import assert from "node:assert/strict";
import { serveGpio } from "../../../devices/gpio/mod.ts";
import { I2cBus, serveI2c } from "../../../devices/i2c/mod.ts";
import {
  BOTH,
  ERR,
  FALLING,
  GET_VALUE,
  GpioGuest,
  HIGH,
  IN,
  INVALID,
  LOW,
  NONE,
  RISING,
  SET_DIRECTION,
  SET_IRQ_TYPE,
  SET_VALUE,
  VALID,
} from "../../devices/gpio/support.ts";
import { I2cGuest } from "../../devices/i2c/support.ts";
import { tempDir } from "../../support/resources.ts";
import { turns, until } from "../../support/wait.ts";

assert.match(Deno.readTextFileSync("/proc/cmdline"), /\bvhostkit_pins_test\b/, "This file runs only in its guest");

const SIM = "/sys/kernel/config/gpio-sim/board";
const STUB = "SMBus stub driver";
const START_TIMEOUT_MS = 120_000;

const read = (path) => Deno.readTextFileSync(path).trim();
const write = Deno.writeTextFileSync;

function sh(script) {
  const { success, stdout, stderr } = new Deno.Command("sh", { args: ["-ec", script] }).outputSync();
  assert.ok(success, new TextDecoder().decode(stderr));
  return new TextDecoder().decode(stdout).trim();
}

sh(`mount -t configfs none /sys/kernel/config; mkdir -p ${SIM}/bank; cd ${SIM}/bank; echo 6 >num_lines
  mkdir line0 line1 line2 line3 line5 line5/hog
  echo led >line0/name; echo button >line1/name; echo NC >line2/name; echo NC >line3/name
  echo host >line5/hog/name; echo input >line5/hog/direction; echo 1 >../live`);
const CHIP = read(`${SIM}/bank/chip_name`);
const LINES = `/sys/devices/platform/${read(`${SIM}/dev_name`)}/${CHIP}`;
const valueOf = (line) => Number(read(`${LINES}/sim_gpio${line}/value`));
const pull = (line, value) => write(`${LINES}/sim_gpio${line}/pull`, value ? "pull-up" : "pull-down");
const claimedCount = () => sh(`gpioinfo -c ${CHIP}`).split("vhost-user-gpio").length - 1;

/** The first virtio adapter has a chip with memory at 0x50. i2c-stub, with chips at 0x20 and 0x21, was loaded last. */
const [VIRTIO_NUMBER, STUB_NUMBER] = [0, 2];

function testHost(name, fn) {
  Deno.test(name, async () => {
    await using stack = new AsyncDisposableStack();
    const errors = [];
    const options = { socketPath: stack.use(tempDir()).join("s0"), onError: ({ message }) => errors.push(message) };
    await fn({
      errors,
      async gpio() {
        stack.use(serveGpio({ ...options, chip: `/dev/${CHIP}` }));
        return stack.use(await GpioGuest.attach(options.socketPath));
      },
      async i2c(adapter, addresses) {
        const bus = new I2cBus();
        stack.use(bus.passThrough(adapter, addresses));
        stack.use(serveI2c({ ...options, bus }));
        return stack.use(await I2cGuest.attach(options.socketPath));
      },
      /** Starts an executable, and returns its socket. */
      async start(name, list) {
        const args = ["run", "--allow-ffi", `cli/${name}.ts`, "-s", options.socketPath.slice(0, -1), "-l", list];
        stack.use(new Deno.Command(Deno.execPath(), { args }).spawn());
        const listens = () => new RegExp(` 00010000 .* ${options.socketPath}$`, "m").test(read("/proc/net/unix"));
        await until(listens, START_TIMEOUT_MS, { intervalMs: 300 });
        return options.socketPath;
      },
    });
    assert.deepEqual(errors, []);
  });
}

testHost("vhost-user-gpio passes on a chip's names, and drives its line", async ({ start }) => {
  await using guest = await GpioGuest.attach(await start("gpio", CHIP.replace("gpiochip", "")));
  assert.deepEqual(await guest.names(), ["led", "button", "NC", "", "", ""]);
  await guest.output(0, 1);
  assert.equal(valueOf(0), 1);
  await guest.ask(SET_VALUE, 0, 0);
  assert.equal(valueOf(0), 0);
});

testHost("a line is claimed only while the guest uses it", async ({ gpio }) => {
  const guest = await gpio();
  pull(1, 1);
  assert.deepEqual([await guest.ask(GET_VALUE, 1), claimedCount()], [1, 0]);
  await guest.ask(SET_DIRECTION, 1, IN);
  pull(1, 0);
  assert.deepEqual([await guest.ask(GET_VALUE, 1), claimedCount()], [0, 1]);
  await guest.output(1, 1);
  assert.equal(valueOf(1), 1);
  await guest.ask(SET_DIRECTION, 1, NONE);
  assert.equal(claimedCount(), 0);
  await guest.output(0, 1);
  await guest.driver.reboot();
  assert.equal(claimedCount(), 0);
  await guest.output(0, 1);
  await guest[Symbol.asyncDispose]();
  await until(() => claimedCount() === 0);
});

testHost("a line that the host uses is refused", async ({ gpio, errors }) => {
  assert.deepEqual(await (await gpio()).tryAsk(SET_DIRECTION, 5, IN), [ERR, 0]);
  assert.deepEqual(errors.splice(0), [`Cannot claim line 5 of /dev/${CHIP}: Device or resource busy`]);
});

testHost("the host's edges and levels raise interrupts", async ({ gpio }) => {
  const guest = await gpio();
  await guest.ask(SET_DIRECTION, 1, IN);
  for (const [type, active] of [[RISING, 1], [FALLING, 0], [BOTH, 1], [BOTH, 0], [HIGH, 1], [LOW, 0]]) {
    pull(1, 1 - active);
    await guest.ask(SET_IRQ_TYPE, 1, type);
    let status = guest.unmask(1);
    await guest.assertHeld(status);
    pull(1, active);
    assert.equal(await status, VALID);
    if (type >= HIGH) assert.equal(await guest.unmask(1), VALID);
    if (type !== BOTH) pull(1, 1 - active);
    await turns();
    status = guest.unmask(1);
    await guest.assertHeld(status);
    await guest.ask(SET_IRQ_TYPE, 1, NONE);
    assert.equal(await status, INVALID);
  }
});

testHost("a chip that is removed is reported once, and its requests fail", async ({ gpio, errors }) => {
  const guest = await gpio();
  await guest.ask(SET_IRQ_TYPE, 1, BOTH);
  write(`${SIM}/live`, "0");
  await until(() => errors.length > 0);
  await turns(20);
  assert.deepEqual(await guest.tryAsk(GET_VALUE, 1), [ERR, 0]);
  const expected = ["watch", "read"].map((verb) => `Cannot ${verb} line 1 of /dev/${CHIP}: No such device`);
  assert.deepEqual(errors.splice(0), expected);
  await guest.ask(SET_DIRECTION, 1, NONE);
});

testHost("vhost-user-i2c joins two adapters, and lets only the listed addresses through", async ({ start }) => {
  await using guest = await I2cGuest.attach(await start("i2c", `${STUB}:32,${VIRTIO_NUMBER}:0x50`));
  sh(`i2cset -y ${STUB_NUMBER} 0x20 1 0x5a; i2cset -y ${STUB_NUMBER} 0x21 1 0x77; i2cset -y ${VIRTIO_NUMBER} 0x50 1 9`);
  const both = await guest.transfer([0x20, [1]], [0x20, 1], [0x50, [1]], [0x50, 1]);
  assert.deepEqual(both, ["ok", [0x5a], "ok", [9]]);
  assert.equal(await guest.send(0x21, [1, 0]), "failed");
  assert.deepEqual(await guest.transfer([0x20, [1]], [0x21, [1, 0]]), ["ok", "failed"]);
  assert.equal(sh(`i2cget -y ${STUB_NUMBER} 0x21 1`), "0x77");
});

testHost("an SMBus adapter gets each kind of command", async ({ i2c, errors }) => {
  const guest = await i2c(STUB_NUMBER, [0x20, 0x22]);
  const readRegister = async (register, length) => (await guest.transfer([0x20, [register]], [0x20, length]))[1];
  assert.deepEqual([await guest.send(0x20, []), await guest.send(0x22, [])], ["ok", "failed"]);
  for (const bytes of [[2, 0xab], [3, 0x34, 0x12], [8, 1, 2, 3, 4]]) assert.equal(await guest.send(0x20, bytes), "ok");
  const get = `i2cget -y ${STUB_NUMBER} 0x20`;
  assert.equal(sh(`${get} 2; ${get} 3 w; ${get} 8; ${get} 0x0b`), "0xab\n0x1234\n0x01\n0x04");
  assert.deepEqual(
    [await readRegister(2, 1), await readRegister(3, 2), await readRegister(9, 3)],
    [[0xab], [0x34, 0x12], [2, 3, 4]],
  );
  assert.deepEqual([await guest.send(0x20, [10]), await guest.send(0x20, 1)], ["ok", [3]]);
  assert.deepEqual([await guest.send(0x20, 2), await readRegister(0, 33)], ["failed", "failed"]);
  assert.deepEqual(errors.splice(0).map((error) => /only SMBus.*"(.*)"/.exec(error)[1]), ["r2", "w1 r33"]);
});

testHost("an I2C adapter gets whole transfers", async ({ i2c, errors }) => {
  const guest = await i2c(`/dev/i2c-${VIRTIO_NUMBER}`, [0x50, 0x51]);
  const data = Array.from({ length: 100 }, (_, i) => 255 - i);
  assert.equal(await guest.send(0x50, [16, ...data]), "ok");
  assert.deepEqual(await guest.transfer([0x50, [16]], [0x50, 60], [0x50, 40]), [
    "ok",
    data.slice(0, 60),
    data.slice(60),
  ]);
  assert.deepEqual(await guest.transfer([0x50, []], [0x51, 1], [0x50, 1]), ["ok", "failed", "failed"]);
  assert.deepEqual([(await guest.send(0x50, 8192)).length, await guest.send(0x50, 8193)], [8192, "failed"]);
  assert.match(errors.pop(), /a message has 8193 bytes/);
});

testHost("an I2C adapter gets no message for an address that is not listed", async ({ i2c }) => {
  const guest = await i2c(VIRTIO_NUMBER, [0x48]);
  const cell = () => sh(`i2cget -y ${VIRTIO_NUMBER} 0x50 1`);
  const before = cell();
  assert.deepEqual(await guest.transfer([0x48, [0]], [0x50, [1, Number(before) ^ 1]]), ["ok", "failed"]);
  assert.equal(cell(), before);
});

testHost("an address that a driver of the host has is refused, also later on", async ({ i2c, errors }) => {
  const guest = await i2c(STUB, [0x21]);
  write(`/sys/bus/i2c/devices/i2c-${STUB_NUMBER}/new_device`, "lm75 0x21");
  assert.equal(await guest.send(0x21, 1), "failed");
  assert.match(errors.pop(), /address 0x21 of .*: a driver of the host is bound to it/);
  assert.throws(() => new I2cBus().passThrough(STUB, [0x20, 0x21]), /address 0x21 of .*: a driver of the host/);
  assert.throws(() => new I2cBus().passThrough("SMBus", [0x20]), /"SMBus": none has that name/);
});
