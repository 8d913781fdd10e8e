/** A guest with Linux's drivers for virtio GPIO, I2C and CAN, and the tools for each. Only sid has all three. */
import { buildDriverModule } from "../can/driver_module.ts";
import { debianProgram, Guest, type GuestOptions } from "../harness/mod.ts";
import { buildModules } from "../harness/module_build.ts";
import { libraries } from "../harness/programs.ts";

/** Builds the drivers, which Debian's kernel leaves out, and fetches libgpiod's tools. Debian 12's are too old. */
export async function guestFiles(): Promise<Record<string, string>> {
  const sources = ["drivers/gpio/gpio-virtio.c", "drivers/i2c/busses/i2c-virtio.c"];
  const [gpio, i2c] = await buildModules("virtio_pins", ["gpio-virtio", "i2c-virtio"], sources);
  const files = { "/drivers/gpio.ko": gpio, "/drivers/i2c.ko": i2c, "/drivers/can.ko": await buildDriverModule() };
  for (const name of ["gpioget", "gpioinfo", "gpiomon", "gpioset"]) {
    const program = await debianProgram("sid", name, "gpiod");
    Object.assign(files, { [`/usr/bin/${name}`]: program.path }, await libraries(program));
  }
  return files;
}

/** Boots with the drivers loaded. Busybox brings the I2C tools. */
export async function bootGuest(options: Omit<GuestOptions, "stack">): Promise<Guest> {
  await using owned = new AsyncDisposableStack();
  const guest = owned.use(
    await Guest.boot({
      ...options,
      stack: "sid",
      modules: ["can_dev", "can_raw", "i2c_dev", "lm75", ...options.modules ?? []],
      programs: [["cansend", "can-utils"], ["candump", "can-utils"]],
      // Sid's libc comes last, since it can run Debian 12's programs too.
      files: { ...options.files, ...await guestFiles() },
    }),
  );
  await guest.run("for driver in /drivers/*.ko; do insmod $driver; done");
  owned.move();
  return guest;
}
