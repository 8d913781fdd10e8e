// A test bench for embedded Linux. The test plays the board around a real guest: a button and a fan on GPIO, a
// temperature sensor on I2C, and a dashboard on CAN. It needs no root and no hardware.
// Run it with: deno test -A examples/test_bench.ts
// The first run fetches QEMU and a kernel from Debian, and builds the guest's three drivers.
//
// To test your own system, change the board to match yours. Then replace `bootGuest` with whatever starts your image:
// QEMU needs only `qemuArgs` and shared memory (docs/troubleshooting.md).
import assert from "node:assert/strict";
import { CanBus, serveCan } from "../devices/can/mod.ts";
import { GpioLine, serveGpio } from "../devices/gpio/mod.ts";
import { I2cBus, serveI2c } from "../devices/i2c/mod.ts";
import { bootGuest } from "../tests/vm/pins/guest.ts";
import { Lm75 } from "./lm75.ts";

/** The software under test. At each press of the button, it runs the fan if it is hot, and reports on CAN. */
const FIRMWARE = `
  echo lm75 0x48 >/sys/bus/i2c/devices/i2c-0/new_device
  ip link set can0 up
  gpiomon --banner --edges=falling button | {
    read banner
    cansend can0 001#
    while read press; do
      degrees=$(($(cat /sys/class/hwmon/*/temp1_input) / 1000))
      if [ $degrees -lt 60 ]; then killall -q gpioset || true; else gpioset fan=1 & fi
      cansend can0 100#$(printf %02X $degrees)
    done
  }`;
const [READY_ID, TEMPERATURE_ID] = [0x001, 0x100];

Deno.test("the fan runs while the board is hot", async (t) => {
  // The board.
  const button = new GpioLine({ pull: "up" });
  const fan = new GpioLine();
  const sensor = new Lm75();
  const i2c = new I2cBus();
  i2c.attach(0x48, sensor);
  const can = new CanBus();
  using dashboard = can.join();

  // A socket for each device, and a guest that is attached to them.
  const path = `/tmp/${crypto.randomUUID()}`;
  await using _gpio = serveGpio({ socketPath: `${path}.gpio`, lines: { button, fan } });
  await using _i2c = serveI2c({ socketPath: `${path}.i2c`, bus: i2c });
  await using _can = serveCan({ socketPath: `${path}.can`, bus: can });
  const qemuArgs = `
    -chardev socket,id=gpio,path=${path}.gpio -device vhost-user-gpio-pci,chardev=gpio
    -chardev socket,id=i2c,path=${path}.i2c -device vhost-user-i2c-pci,chardev=i2c
    -chardev socket,id=can,path=${path}.can
    -device vhost-user-test-device-pci,chardev=can,virtio-id=36,num_vqs=3,config_size=16`.trim().split(/\s+/);
  await using guest = await bootGuest({ qemuArgs });

  // If the firmware ends or the time is up, whatever the test is waiting for fails with the firmware's output.
  const failure = guest.run(FIRMWARE, { timeoutMs: 120_000 }).then((output) =>
    assert.fail(`The firmware has ended: ${output}`)
  );
  const expect = <T>(event: Promise<T>): Promise<T> => Promise.race([event, failure]);
  assert.equal((await expect(dashboard.receive())).id, READY_ID);

  async function pressButtonAt(celsius: number): Promise<void> {
    sensor.celsius = celsius;
    button.drive(0);
    button.release();
    const { id, data } = await expect(dashboard.receive());
    assert.deepEqual([id, ...data], [TEMPERATURE_ID, celsius]);
  }

  await t.step("the fan stays off at 25 °C", async () => {
    await pressButtonAt(25);
    assert.equal(fan.value, 0);
  });

  await t.step("it starts at 85 °C", async () => {
    await pressButtonAt(85);
    await expect(fan.until(1));
  });

  await t.step("it stops at 40 °C", async () => {
    await pressButtonAt(40);
    await expect(fan.until(0));
  });
});
