/** Chromium against a real guest, at the URL that vhost-user-gpu prints. */
import assert from "node:assert/strict";
import { toRgb, untilEqual } from "../gpu/pictures.ts";
import { stepUnless } from "../harness/mod.ts";
import { Browser, whyNoChromium } from "./browser.ts";
import { type ConsoleScene, HEIGHT, pointingAt, WIDTH } from "./scene.ts";

export async function webSteps(t: Deno.TestContext, scene: ConsoleScene): Promise<void> {
  await stepUnless(whyNoChromium, t, "Chromium sees the guest, types a command and sees its output", async () => {
    await using browser = await Browser.start();
    async function seen() {
      const { width, height, data } = await browser.canvas();
      return toRgb(width, height, data, [0, 1, 2]);
    }
    const noise = await scene.drawNoise();
    await browser.open(/^http:\S+/m.exec(scene.backEnd.stdout)![0]);
    await browser.reads(`${WIDTH} × ${HEIGHT}`);
    await browser.until(`document.body.dataset.state === "showing"`);
    await untilEqual(seen, () => noise);

    await browser.click("#actual");
    await scene.expectEvents(
      "tablet",
      [...pointingAt(WIDTH / 4, HEIGHT / 2), "1:272=1", "1:272=0"],
      () => browser.click("#screen canvas", 0.25, 0.5),
    );

    await scene.startShell();
    for (const key of [..."seq 41 42", "Enter"]) await browser.press(key);
    await scene.printed(/^42$/);
    await browser.paste(`echo "Web_$((6*7))" | tr b B\n`);
    await scene.printed(/^WeB_42$/);
    await untilEqual(seen, scene.screen);
    assert.deepEqual(browser.problems, []);
  });
}
