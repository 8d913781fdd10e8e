import { type Driver, type DriverOptions, Frontend } from "../../mod.ts";

/**
 * Does a monitor's part of a migration or a snapshot on a `Driver`. The guest's memory and rings stay where they are, and
 * the driver's `frontend` becomes the destination's.
 */
export async function moveDriver(driver: Driver, state: Uint8Array, socketPath: string, options: DriverOptions = {}) {
  const source = driver.frontend;
  const frontend = await Frontend.connect(socketPath, options);
  const dispose = driver[Symbol.asyncDispose].bind(driver);
  Object.assign(driver, {
    frontend,
    // The driver fails its requests when its first connection closes, so that one stays until the end.
    async [Symbol.asyncDispose]() {
      source[Symbol.dispose]();
      await source.closed;
      await dispose();
    },
  });
  await frontend.loadState(state);
  await frontend.setFeatures(source.features);
  await frontend.setMemory([driver.memory]);
  await driver.resume();
}

/** Pauses the driver and returns its device's state. */
export async function saveDevice(driver: Driver): Promise<Uint8Array> {
  await driver.pause();
  return await driver.frontend.saveState();
}
