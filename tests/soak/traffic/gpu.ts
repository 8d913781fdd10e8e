/** The victim draws, and its display must show the same pixels. Now and then it moves to a new resource. */
import { Driver } from "../../../mod.ts";
import { Display } from "../../devices/gpu/support/display.ts";
import { Cmd, GpuGuest } from "../../devices/gpu/support/guest.ts";
import { assertBytes } from "../../support/bytes.ts";
import { noise, randomInt, ringFeatures } from "./random.ts";

const ROUNDS_PER_RESOURCE = 16;

export const flags = ["--socket-path=s"];

export async function victim() {
  const driver = await Driver.attach("s", { features: ringFeatures() });
  const guest = new GpuGuest(driver);
  const display = await new Display().plugInto(driver.frontend);
  let id = 0, width, height, backing;
  return async (number) => {
    if (number % ROUNDS_PER_RESOURCE === 0) {
      [width, height] = [randomInt(1, 400), randomInt(1, 300)];
      backing = await guest.show(++id, width, height, new Uint32Array(width * height));
      // Every other one is left for the back end to free.
      if (id % 2 === 0) await guest.run(Cmd.UNREF, [id - 1, 0]);
    }
    const pixels = noise(4 * width * height);
    backing.fill(pixels);
    await guest.draw(id, width, [0, 0, width, height]);
    // The display answers this after it has read all that came before.
    await guest.ask(Cmd.GET_DISPLAY_INFO);
    assertBytes(new Uint8Array(display.surfaces[0].pixels.buffer), pixels);
  };
}
