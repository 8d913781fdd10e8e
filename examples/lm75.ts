// An LM75 temperature sensor at address 0x48 of a virtual I2C bus, which Linux's own driver reads.
// Run it with: deno run --allow-ffi lm75.ts SOCKET --celsius 21.5
// Attach a guest with: -chardev socket,id=i2c,path=SOCKET -device vhost-user-i2c-pci,chardev=i2c
// In the guest, run: echo lm75 0x48 >/sys/bus/i2c/devices/i2c-0/new_device; cat /sys/class/hwmon/*/temp1_input
import { runBackend, UsageError } from "../cli/frame/mod.ts";
import { I2cBus, type I2cChip, serveI2c } from "../devices/i2c/mod.ts";

const TEMPERATURE = 0;
const [MIN_CELSIUS, MAX_CELSIUS] = [-55, 125];

/** The chip counts half degrees, in the top 9 bits of a signed big-endian word. */
function encode(celsius: number): number[] {
  const word = Math.round(2 * Math.min(Math.max(celsius, MIN_CELSIUS), MAX_CELSIUS)) << 7;
  return [word >> 8 & 0xff, word & 0xff];
}

export class Lm75 implements I2cChip {
  /** What the sensor measures. A script may change it at any time. */
  celsius = 20;
  /** The temperature, the configuration, and the two limits of the alarm. */
  readonly #registers = [[], [0], encode(75), encode(80)];
  #pointer = TEMPERATURE;

  /** The first byte chooses a register, for this write and for later reads. */
  write([pointer, ...value]: Uint8Array): void {
    this.#pointer = pointer & 3;
    if (value.length === this.#registers[this.#pointer].length) this.#registers[this.#pointer] = value;
  }

  read(): number[] {
    return this.#pointer === TEMPERATURE ? encode(this.celsius) : this.#registers[this.#pointer];
  }
}

if (import.meta.main) {
  await runBackend({
    name: "lm75.ts",
    flags: { celsius: { value: "DEGREES", default: "20", help: "What the sensor measures" } },
    positionals: ["socket-path"],
    start(flags, backend) {
      const sensor = new Lm75();
      sensor.celsius = Number(flags.celsius);
      if (!(sensor.celsius >= MIN_CELSIUS && sensor.celsius <= MAX_CELSIUS)) {
        throw new UsageError(`--celsius must be from ${MIN_CELSIUS} to ${MAX_CELSIUS}, not "${flags.celsius}"`);
      }
      const bus = new I2cBus();
      bus.attach(0x48, sensor);
      backend.serve((options) => serveI2c({ ...options, bus }));
    },
  });
}
