/** Linux's GPIO and I2C drivers on virtual lines and chips. The same guest then plays the host, for pins/in_guest.ts. */
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { GpioLine, serveGpio } from "../../devices/gpio/mod.ts";
import { I2cBus, serveI2c } from "../../devices/i2c/mod.ts";
import { Lm75 } from "../../examples/lm75.ts";
import { memoryChip } from "../devices/i2c/support.ts";
import { guestKernel, readModules } from "./harness/kernel.ts";
import {
  debianProgram,
  execute,
  loggedArguments,
  startBackEnd,
  startServer,
  TempDir,
  testOn,
  within,
} from "./harness/mod.ts";
import { libraries } from "./harness/programs.ts";
import { bootGuest, guestFiles } from "./pins/guest.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));
const INNER = "tests/vm/pins/in_guest.ts";
const PROGRAMS = ["cli/gpio.ts", "cli/i2c.ts"];
const INNER_TIMEOUT_MS = 8 * 60_000;

/** Deno and the modules, with what it makes of them: under emulation, that would take it long. The guest has sid's libc. */
async function denoFiles(denoDir: string): Promise<Record<string, string>> {
  const deno = (...args) => execute(["env", `DENO_DIR=${denoDir}`, Deno.execPath(), ...args], { cwd: ROOT });
  const paths = [`${ROOT}deno.json`];
  for (const entry of [INNER, ...PROGRAMS]) {
    await deno("cache", entry);
    paths.push(...JSON.parse(await deno("info", "--json", entry)).modules.flatMap(({ local }) => local ?? []));
  }
  for (const program of PROGRAMS) await deno("run", "--allow-ffi", program, "--version");
  paths.push(...(await execute(["find", denoDir, "-type", "f"])).trim().split("\n"));
  return {
    "/usr/bin/deno": Deno.execPath(),
    ...await libraries({ ...await debianProgram("sid", "gpioget", "gpiod"), path: Deno.execPath() }),
    ...Object.fromEntries(paths.map((path) => [path, path])),
  };
}

await testOn("sid", "GPIO and I2C", async (t) => {
  using dir = new TempDir();
  using denoDir = new TempDir();
  const errors: Error[] = [];
  const socket = (name) => ({ socketPath: dir.file(name), onError: (error) => errors.push(error) });
  const attach = (type, name) => [
    "-chardev",
    `socket,id=${name},path=${dir.file(name)}`,
    "-device",
    `vhost-user-${type}-pci,chardev=${name}`,
  ];

  const [led, button, door, wire] = [new GpioLine(), new GpioLine(), new GpioLine(), new GpioLine()];
  await using _gpio = serveGpio({ ...socket("gpio"), lines: { led, button, door, tx: wire, rx: wire } });
  const [bus, sensor, memory] = [new I2cBus(), new Lm75(), memoryChip()];
  bus.attach(0x48, sensor);
  bus.attach(0x50, memory);
  await using _i2c = serveI2c({ ...socket("i2c"), bus });
  await using backEnd = await startBackEnd("gpio", ["-s", dir.file("sim"), "-l", "s2"], [dir.file("sim0")]);
  const example = [
    Deno.execPath(),
    "run",
    "--allow-ffi",
    `${ROOT}examples/lm75.ts`,
    dir.file("lm75"),
    "--celsius=21.5",
  ];
  await using lm75 = await startServer("lm75.ts", example, [dir.file("lm75")]);

  const stub = (await readModules(await guestKernel("sid"), ["i2c_stub"])).get("i2c-stub.ko")!;
  await using guest = await bootGuest({
    memoryMiB: 1024,
    qemuArgs: [
      ...attach("gpio", "gpio"),
      ...await loggedArguments(backEnd, "sim"),
      ...attach("i2c", "i2c"),
      ...attach("i2c", "lm75"),
    ],
    modules: ["gpio_sim"],
    // i2c-stub needs a parameter, so it is loaded later.
    files: { ...await denoFiles(denoDir.path), "/i2c-stub.ko": stub },
    kernelArgs: ["vhostkit_pins_test"],
    peers: [backEnd, lm75],
  });
  const reaches = (line, value) => within(`a line to be ${value}`, line.until(value));
  async function monitor(args) {
    const job = guest.spawn(`gpiomon --banner --format '%l %E' ${args}`);
    await job.printed("Monitoring");
    return { ...job, events: async () => (await job.output()).split("\n").slice(1) };
  }

  await t.step("the guest sees the lines by name, and reads them", async () => {
    assert.deepEqual((await guest.run("gpioinfo -c 0")).match(/(?<=")\w+(?=")/g), [
      "led",
      "button",
      "door",
      "tx",
      "rx",
    ]);
    door.drive(1);
    assert.equal(await guest.run("gpioget --numeric button door"), "0 1");
  });

  await t.step("it drives a line until it lets go", async () => {
    await guest.run("gpioset --daemonize led=1");
    assert.equal(led.value, 1);
    await guest.run("killall gpioset");
    await reaches(led, 0);
  });

  await t.step("an output interrupts the input that is wired to it", async () => {
    const job = await monitor("--edges rising --num-events 1 rx");
    await guest.run("gpioset --toggle 0 tx=1");
    assert.deepEqual(await job.events(), ["rx rising"]);
  });

  await t.step("interrupts of two lines go on over a pause, and an edge during it is kept", async () => {
    const job = await monitor("--num-events 4 button door");
    door.drive(0);
    await job.printed("door falling");
    await guest.pause();
    button.drive(1);
    await guest.resume();
    await job.printed("button rising");
    door.drive(1);
    await job.printed("door rising");
    button.drive(0);
    assert.deepEqual(await job.events(), ["door falling", "button rising", "door rising", "button falling"]);
  });

  await t.step("the executable logs its virtual lines", async () => {
    await guest.run("gpioset --toggle 0 dummy1=1");
    await backEnd.until("both changes", () => /dummy1 is high\n.*dummy1 is low\n/.test(backEnd.stderr));
  });

  await t.step("i2cdetect finds the chips, and i2ctransfer writes and reads", async () => {
    assert.deepEqual((await guest.run("i2cdetect -y 0")).match(/(?<= )[\da-f]{2}\b/g), ["48", "50"]);
    assert.equal(await guest.run("i2ctransfer -y 0 w4@0x50 7 1 2 3 w1 8 r2"), "0x02 0x03");
    assert.deepEqual([...memory.cells.subarray(7, 10)], [1, 2, 3]);
  });

  await t.step("a transfer that does not fit on QEMU's ring is cut short, and the next one works", async () => {
    await guest.tryRun("i2ctransfer -y 0 w2@0x50 0 1 w2 1 2 w2 2 3 w2 3 4 w2 4 5");
    assert.equal(await guest.run("i2ctransfer -y 0 w1@0x50 0 r5"), "0x01 0x02 0x03 0x04 0x00");
  });

  await t.step("Linux's lm75 driver reads the example sensor, and sets its limit", async () => {
    const hwmon = (adapter) => `cd /sys/bus/i2c/devices/${adapter}-0048/hwmon/*`;
    await guest.run("for i in 0 1; do echo lm75 0x48 >/sys/bus/i2c/devices/i2c-$i/new_device; done");
    assert.equal(await guest.run(`${hwmon(1)}; cat temp1_input temp1_max temp1_max_hyst`), "21500\n80000\n75000");
    for (const celsius of [-55, -0.5, 0, 125]) {
      sensor.celsius = celsius;
      assert.equal(await guest.run(`${hwmon(0)}; cat temp1_input`), `${1000 * celsius}`);
    }
    assert.equal(await guest.run(`${hwmon(0)}; echo 60500 >temp1_max; i2ctransfer -f -y 0 w1@0x48 3 r2`), "0x3c 0x80");
  });

  await t.step("a new driver finds the lines released, and works", async () => {
    await guest.run("gpioset --daemonize led=1");
    assert.equal(led.value, 1);
    assert.doesNotMatch(await guest.run("dmesg"), /WARNING:|GPIO request failed|incorrect len/);
    // Unbinding resets the devices as a reboot does, in less time.
    await guest.run(`for driver in gpio_virtio i2c_virtio; do
        cd /sys/bus/virtio/drivers/$driver
        for device in virtio*; do echo $device >unbind; echo $device >bind; done
      done`);
    assert.equal(led.value, 0);
    const job = await monitor("--num-events 1 button");
    button.drive(1);
    assert.deepEqual(await job.events(), ["button rising"]);
    assert.equal(await guest.run("i2cget -y 0 0x50 8"), "0x02");
  });

  await t.step("the host's sides work on gpio-sim, i2c-stub and an I2C adapter", async () => {
    const output = await guest.run(
      `insmod /i2c-stub.ko chip_addr=0x20,0x21
      cd '${ROOT}'; DENO_DIR='${denoDir.path}' NO_COLOR=1 DENO_NO_UPDATE_CHECK=1 deno test -A --no-check ${INNER}`,
      { timeoutMs: INNER_TIMEOUT_MS },
    );
    assert.match(output, /\bok \| 10 passed \| 0 failed \(/);
  });

  await t.step("no back end has complained", () => {
    assert.deepEqual(errors, []);
    assert.doesNotMatch(backEnd.stderr + lm75.stderr, /ERROR|WARN/);
  });
}, guestFiles);
