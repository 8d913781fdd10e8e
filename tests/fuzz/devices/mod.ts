import { block } from "./block.ts";
import { can } from "./can.ts";
import { serialConsole } from "./console.ts";
import { crypto } from "./crypto.ts";
import { gpio } from "./gpio.ts";
import { gpu } from "./gpu.ts";
import { i2c } from "./i2c.ts";
import { input } from "./input.ts";
import { net } from "./net.ts";
import { rng } from "./rng.ts";
import { vsock } from "./vsock.ts";

export { echo } from "./echo.ts";
export const DEVICES = { vsock, net, can, input, gpu, crypto, console: serialConsole, rng, gpio, i2c, block };
