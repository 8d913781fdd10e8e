import { checkType, errorReporter, serve, type Server, type SocketOptions } from "../../mod.ts";
import { type I2cBus, routerOf } from "./bus.ts";
import { i2cDevice } from "./device.ts";

/** Options of {@link serveI2c}. */
export interface I2cOptions extends SocketOptions {
  /** The bus that the guest's adapter is on. */
  bus: I2cBus;
}

/** Serves an I2C adapter for one guest. Throws if the socket cannot be used. */
export function serveI2c(options: I2cOptions): Server {
  const router = routerOf(options.bus);
  checkType("serve I2C", "bus", options.bus, router !== undefined, "an I2cBus");
  const report = errorReporter(options.onError);
  return serve({
    ...options,
    // The chips do not travel with a guest.
    migratable: false,
    device: (connection) => i2cDevice(router!, connection, report),
  });
}
