/** A GPU's resources, a crypto device's keys, lines, chips and ports do not travel, so nothing may let a monitor think that they do. */
import assert from "node:assert/strict";
import { serveConsole } from "../../devices/console/mod.ts";
import { serveCrypto } from "../../devices/crypto/mod.ts";
import { GpioLine, serveGpio } from "../../devices/gpio/mod.ts";
import { serveGpu } from "../../devices/gpu/mod.ts";
import { I2cBus, serveI2c } from "../../devices/i2c/mod.ts";
import {
  Frontend,
  VHOST_F_LOG_ALL,
  VHOST_USER_PROTOCOL_F_DEVICE_STATE,
  VHOST_USER_PROTOCOL_F_LOG_SHMFD,
} from "../../mod.ts";
import { tempDir, test } from "../support/mod.ts";

const GPIO = (options) => serveGpio({ ...options, lines: [new GpioLine()] });
const I2C = (options) => serveI2c({ ...options, bus: new I2cBus() });

for (
  const [name, serveDevice] of Object.entries({ GPU: serveGpu, crypto: serveCrypto, GPIO, I2C, console: serveConsole })
) {
  test(`the ${name} device offers neither its state nor the dirty log, and cannot be made to`, async () => {
    using dir = tempDir();
    const socketPath = dir.join("s");
    const forMigration = [VHOST_USER_PROTOCOL_F_DEVICE_STATE, VHOST_USER_PROTOCOL_F_LOG_SHMFD];
    assert.throws(() => serveDevice({ socketPath, enableFeatures: VHOST_F_LOG_ALL }), /Cannot offer LOG_ALL/);
    const enableProtocolFeatures = VHOST_USER_PROTOCOL_F_DEVICE_STATE;
    assert.throws(() => serveDevice({ socketPath, enableProtocolFeatures }), /Cannot offer DEVICE_STATE/);
    await using _server = serveDevice({ socketPath });
    using frontend = await Frontend.connect(socketPath);
    assert.equal(frontend.offeredFeatures & VHOST_F_LOG_ALL, 0n);
    assert.deepEqual(forMigration.map((bit) => frontend.offeredProtocolFeatures & bit), [0n, 0n]);
  });

  test(`a program that enables LOG_SHMFD for the ${name} device gets it, but still no LOG_ALL`, async () => {
    using dir = tempDir();
    const socketPath = dir.join("s");
    await using _server = serveDevice({ socketPath, enableProtocolFeatures: VHOST_USER_PROTOCOL_F_LOG_SHMFD });
    using frontend = await Frontend.connect(socketPath);
    assert.notEqual(frontend.offeredProtocolFeatures & VHOST_USER_PROTOCOL_F_LOG_SHMFD, 0n);
    assert.equal(frontend.offeredFeatures & VHOST_F_LOG_ALL, 0n);
  });
}
