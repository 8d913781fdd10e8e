import assert from "node:assert/strict";
import { serveGpu } from "../../../../devices/gpu/mod.ts";
import { loadVirgl } from "../../../../ffi/libraries/virgl.ts";
import { Driver } from "../../../../mod.ts";
import { tempDir, test, until } from "../../../support/mod.ts";
import { Display } from "./display.ts";
import { Cmd, GpuGuest } from "./guest.ts";

/** A GPU with a driver attached. */
export class Rig extends AsyncDisposableStack {
  errors = [];
  events = [];

  static async start(options = {}, driverOptions = {}) {
    const rig = new Rig();
    rig.socketPath = rig.use(tempDir()).join("s");
    rig.gpu = rig.use(serveGpu({
      socketPath: rig.socketPath,
      onError: (error) => rig.errors.push(error.message),
      onResize: (id, size) => rig.events.push(`resize ${id} ${size ? `${size.width}x${size.height}` : "off"}`),
      onDamage: (id, { x, y, width, height }) => rig.events.push(`damage ${id} ${x} ${y} ${width} ${height}`),
      ...options,
    }));
    await rig.attach(driverOptions);
    return rig;
  }

  async attach(options = {}) {
    this.driver = this.use(await Driver.attach(this.socketPath, options));
    this.guest = new GpuGuest(this.driver);
  }

  async plugIn(settings = {}) {
    return this.display = await Object.assign(this.use(new Display()), settings).plugInto(this.driver.frontend);
  }

  /** What the display has been sent, once it has read all that was sent so far. */
  async sent() {
    await this.guest.ask(Cmd.GET_DISPLAY_INFO);
    return this.display.takeLog().slice(0, -1);
  }

  /** Checks that a command gets `response`, with and without a fence, and that the reason is reported. */
  async refuses(type, body, response, reason, context = 0) {
    const fence = 0x1122334455667788n;
    assert.deepEqual([...await this.guest.ask(type, body, { context })], [response, 0, 0, 0, 0, 0]);
    assert.deepEqual(
      [...await this.guest.ask(type, body, { fence, context })],
      [...[response, 1, 0x55667788, 0x11223344, context, 0]],
    );
    assert.equal(this.errors.length, 2);
    assert.match(this.errors.splice(0)[0], reason);
  }

  /** Waits until the display has exactly these pixels. */
  showing(pixels, scanout = 0) {
    return until(() => {
      const shown = this.display.surfaces[scanout]?.pixels;
      return shown?.length === pixels.length && shown.every((pixel, i) => pixel === pixels[i]);
    });
  }
}

/** A rectangle of a picture that is `stride` pixels wide. */
export function crop(pixels, stride, [x, y, width, height]) {
  return new Uint32Array(width * height).map((_, i) => pixels[(y + Math.floor(i / width)) * stride + x + i % width]);
}

/** What a script is to see of B8G8R8X8 pixels. */
export function asRgba(pixels) {
  return Uint8ClampedArray.from(
    [...pixels].flatMap((pixel) => [pixel >> 16 & 255, pixel >> 8 & 255, pixel & 255, 255]),
  );
}

export function whyNoVirgl() {
  try {
    loadVirgl();
  } catch (error) {
    return error.message;
  }
}

/** A test for the plain 2D renderer, and the same one for virgl. */
export function testBoth(name, body, options = {}) {
  for (const virgl of [false, true]) {
    test(`${name} [${virgl ? "virgl" : "2D"}]`, async () => {
      await using rig = await Rig.start({ virgl, ...options });
      await body(rig);
      assert.deepEqual(rig.errors, []);
    }, virgl ? whyNoVirgl() : undefined);
  }
}
