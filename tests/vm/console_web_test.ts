/** The web console's page in Chromium, with our own driver as the guest. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { MAX_VIEWERS } from "../../devices/gpu/console/rfb/server.ts";
import { serveWeb } from "../../devices/gpu/console/web/server.ts";
import { serveKeyboard } from "../../devices/input/mod.ts";
import { Cmd, encode, noise } from "../devices/gpu/support/guest.ts";
import { asRgba, Rig } from "../devices/gpu/support/rig.ts";
import { Browser, whyNoChromium } from "./console/browser.ts";
import { testUnless, until } from "./harness/mod.ts";

const B8G8R8A8 = 1;
const [WIDTH, HEIGHT] = [333, 200];
const [CTRL, SHIFT, ALT, DELETE, TAB, ENTER, A, B, BTN_LEFT] = [29, 42, 56, 111, 15, 28, 30, 48, 0x110];

/** Presses keys together and releases them. A release is the negative of its code. */
const chord = (...codes) => [...codes, ...codes.toReversed().map((code) => -code)];

testUnless(whyNoChromium, "the web console in Chromium", async (t) => {
  await using rig = await Rig.start({ scanouts: 2 });
  await using browser = await Browser.start();
  const { keystrokesFor } = rig.use(serveKeyboard({ socketPath: browser.dir.file("keyboard") }));
  const keys = [];
  const axes = [];
  function send(events) {
    for (const { type, code, value } of events) {
      if (type === 1) keys.push(value ? code : -code);
      if (type === 3) axes[code] = value;
    }
    return Promise.resolve();
  }
  const serve = async (options) => rig.use(await serveWeb({ screen: rig.gpu.screen, port: 0, ...options }));
  const input = { keyboard: { send, keystrokesFor }, tablet: { send } };
  let web = await serve(input);

  async function gets(expected) {
    await until(`the keys ${expected}`, () => keys.length >= expected.length, 30_000);
    assert.deepEqual(keys.splice(0), expected);
  }
  async function shows(width, height, pixels) {
    await browser.until(`document.body.dataset.state === "showing"`);
    const expected = asRgba(pixels);
    await until("the exact pixels", async () => {
      const canvas = await browser.canvas();
      return canvas.width === width && canvas.height === height && canvas.data.every((byte, i) => byte === expected[i]);
    }, 30_000);
  }
  const pixels = noise(WIDTH * HEIGHT);
  const showsFirst = () => shows(WIDTH, HEIGHT, pixels);

  await t.step("a monitor that is off says so, and a key can wake it", async () => {
    await browser.open(web.url);
    await browser.reads("This monitor is off");
    await browser.press("a");
    await gets(chord(A));
  });

  await t.step("the canvas has the guest's exact pixels, and follows a change", async () => {
    const backing = await rig.guest.show(1, WIDTH, HEIGHT, pixels);
    await showsFirst();
    for (let y = 50; y < 90; y++) pixels.fill(0x123456, y * WIDTH + 70, y * WIDTH + 200);
    backing.fill(pixels);
    await rig.guest.draw(1, WIDTH, [70, 50, 130, 40]);
    await showsFirst();
  });

  await t.step("the guest's cursor becomes the browser's", async () => {
    await rig.guest.create(9, 64, 64, new Uint32Array(64 * 64).fill(0xff102030), { format: B8G8R8A8 });
    await rig.guest.run(Cmd.TRANSFER_2D, [0, 0, 64, 64, 0, 0, 9, 0]);
    await rig.driver.queues[1].request([encode(Cmd.UPDATE_CURSOR, [0, 5, 5, 0, 9, 7, 11, 0])], 0);
    await browser.until(`/^url\\("data:.*"\\) 7 11,/.test(getComputedStyle($("#screen canvas")).cursor)`);
  });

  await t.step("Fit and 1:1 scale the screen, and a click lands on its pixel in both", async () => {
    for (const [button, width] of [["#actual", WIDTH], ["#fit", 1280]]) {
      await browser.click(button);
      await browser.until(`Math.round($("#screen canvas").getBoundingClientRect().width) === ${width}`);
      await browser.click("#screen canvas", 0.25, 0.75);
      await gets(chord(BTN_LEFT));
      const [x, y] = [axes[0] / 32768 * WIDTH, axes[1] / 32768 * HEIGHT];
      assert.ok(Math.abs(x - WIDTH * 0.25) < 1.5 && Math.abs(y - HEIGHT * 0.75) < 1.5, `${x}, ${y}`);
    }
  });

  await t.step("Ctrl+Alt+Del is sent, and the guest has the keyboard afterwards", async () => {
    await browser.click("#ctrl-alt-del");
    await browser.press("Tab");
    await gets([...chord(CTRL, ALT, DELETE), ...chord(TAB)]);
  });

  await t.step("pasted text is typed, but none of it if a character has no key", async () => {
    await browser.paste("b “old”\n");
    await browser.reads("Nothing was typed: the guest has no key for “ (U+201C)");
    await browser.click("#cancel");
    await browser.until(`$("textarea").value === ""`);
    await browser.paste("aB\t\r\n");
    await gets([...chord(A), SHIFT, B, -SHIFT, -B, ...chord(TAB), ...chord(ENTER)]);
  });

  await t.step("Stop ends a long text", async () => {
    await browser.paste("a".repeat(50_000));
    await browser.click("#stop");
    await browser.until(`$("#progress").hidden`);
    await browser.press("b");
    await until("the key after the text", () => keys.at(-1) === -B);
    assert.deepEqual(new Set(keys.splice(0).slice(0, -2)), new Set(chord(A)));
  });

  await t.step("Ctrl+Alt+G leaves no key down, and the toolbar then works by keys", async () => {
    await browser.press("Control", "Alt", "g");
    await until("two releases", () => keys.length === 4);
    assert.deepEqual(new Set(keys.splice(0)), new Set(chord(CTRL, ALT)));
    await browser.press("Enter");
    await browser.press("b");
    await browser.press("Control", "Enter");
    await gets(chord(B));
  });

  await t.step("a screenshot is a PNG file of the exact pixels", async () => {
    await browser.click("#screenshot");
    const folder = browser.dir.file("downloads");
    const find = () => existsSync(folder) && [...Deno.readDirSync(folder)].find(({ name }) => name.endsWith(".png"));
    await until("the file", find);
    assert.match(find().name, /^monitor-1-\d{4}(-\d\d){5}\.png$/);
    const decoded = await browser.evaluate(`(async () => {
      const file = Uint8Array.fromBase64("${Deno.readFileSync(`${folder}/${find().name}`).toBase64()}");
      const image = await createImageBitmap(new Blob([file]));
      const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
      context.drawImage(image, 0, 0);
      return new Uint8Array(context.getImageData(0, 0, image.width, image.height).data.buffer).toBase64();
    })()`);
    assert.ok(decoded === new Uint8Array(asRgba(pixels).buffer).toBase64());
  });

  await t.step("full screen puts the toolbar away until the pointer is at the top", async () => {
    await browser.click("#full-screen");
    await browser.until("document.fullscreenElement");
    await browser.mouse("mouseMoved", 640, 400);
    await browser.until(`$("header").getBoundingClientRect().bottom <= 0 && $("main").offsetHeight === innerHeight`);
    await browser.mouse("mouseMoved", 640, 1);
    await browser.until(`$("header").getBoundingClientRect().top === 0`);
    await browser.click("#full-screen");
    await browser.until("!document.fullscreenElement");
  });

  await t.step("a narrow window shows every control", async () => {
    await browser.resize(320, 480);
    await browser.until(`innerWidth === 320 && [...document.querySelectorAll("header :is(button, select), canvas")]
      .map((element) => element.getBoundingClientRect()).every((box) => box.left >= 0 && box.right <= 320.5)`);
    await browser.resize(1280, 900);
  });

  await t.step("another monitor can be chosen, and may change its size", async () => {
    await browser.evaluate(`$("#monitor").focus()`);
    await browser.press("ArrowDown");
    await browser.reads("This monitor is off");
    for (const [id, width, height] of [[2, 64, 48], [3, 130, 70]]) {
      const second = noise(width * height, id);
      await rig.guest.create(id, width, height, second);
      await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, width, height, 1, id]);
      await rig.guest.draw(id, width, [0, 0, width, height]);
      await shows(width, height, second);
      await browser.reads(`Monitor 2 · ${width} × ${height}`);
    }
    await browser.press("m");
    await showsFirst();
  });

  await t.step("the page outlasts a guest", async () => {
    await rig.driver[Symbol.asyncDispose]();
    await browser.reads("No guest is running");
    assert.ok(await browser.evaluate(`$("#ctrl-alt-del").disabled`));
    await rig.attach();
    await rig.guest.show(1, WIDTH, HEIGHT, pixels.reverse());
    await showsFirst();
  });

  await t.step("the page reconnects to a back end with the same secret, and says if it has another", async () => {
    const { port, pathname } = new URL(web.url);
    await web.shutdown();
    await browser.reads("The back end is not answering");
    web = await serve({ ...input, port: Number(port), secret: pathname.slice(1, -1) });
    await showsFirst();
    await web.shutdown();
    web = await serve({ port: Number(port) });
    await browser.reads("This link has expired");
  });

  await t.step("a viewer that finds no room is told, and gets in later", async () => {
    let viewers = 0;
    const full = await serve({ onConnect: () => viewers++ });
    const others = Array.from({ length: MAX_VIEWERS }, () => {
      const socket = new WebSocket(new URL("rfb/0", full.url));
      socket.onopen = () => socket.send(new TextEncoder().encode("RFB 003.008\n\x01\x01"));
      return socket;
    });
    await until("the other viewers", () => viewers === MAX_VIEWERS);
    await browser.open(full.url);
    await browser.reads("no room for this viewer");
    for (const socket of others) socket.close();
    await showsFirst();
  });

  await t.step("without input it says View only, and it works through a tunnel on another port", async () => {
    const tunnel = rig.use(Deno.listen({ hostname: "127.0.0.1", port: 0 }));
    const url = new URL(web.url);
    (async () => {
      for await (const near of tunnel) {
        const far = await Deno.connect({ hostname: url.hostname, port: Number(url.port) });
        Promise.allSettled([near.readable.pipeTo(far.writable), far.readable.pipeTo(near.writable)]);
      }
    })();
    await browser.open(`http://localhost:${tunnel.addr.port}${url.pathname}`);
    await browser.until(`location.hostname === "localhost"`);
    await browser.reads("View only");
    await showsFirst();
    assert.ok(await browser.evaluate(`$("#paste").disabled && !$("#screenshot").disabled`));
  });

  await t.step("the page threw nothing, broke no policy and asked no other host", () => {
    assert.deepEqual(browser.problems, []);
    assert.ok(browser.requested.some((url) => url.endsWith("/novnc/core/rfb.js")));
    assert.deepEqual(browser.requested.filter((url) => !/^(data:|http:\/\/(127\.0\.0\.1|localhost):)/.test(url)), []);
  });
});
