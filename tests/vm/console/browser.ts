/** Headless Chromium with one page, driven by the DevTools protocol on a loopback port. */
import { existsSync } from "node:fs";
import { Child, TempDir, until, within } from "../harness/mod.ts";

const CHROMIUM = Deno.env.get("PATH").split(":").map((folder) => `${folder}/chromium`).find((path) => existsSync(path));
export const whyNoChromium = CHROMIUM ? undefined : "chromium is not on PATH";

const MODIFIERS = { Alt: 1, Control: 2, Shift: 8 };
const VIRTUAL_KEYS = { Tab: 9, Enter: 13, Escape: 27, ArrowDown: 40 };

export class Browser extends AsyncDisposableStack {
  dir = this.use(new TempDir());
  /** The page's uncaught exceptions, and what its Content-Security-Policy has blocked. */
  problems = [];
  /** Each URL that the page has asked for. */
  requested = [];
  #socket;
  #answers = new Map();
  #lastId = 0;

  static async start() {
    const browser = new Browser();
    try {
      await browser.#launch();
      return browser;
    } catch (error) {
      await browser.disposeAsync();
      throw error;
    }
  }

  async #launch() {
    const child = this.use(
      new Child([
        CHROMIUM,
        ...["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"],
        ...["--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--remote-debugging-port=0"],
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
        `--user-data-dir=${this.dir.file("profile")}`,
        ...Deno.uid() === 0 ? ["--no-sandbox"] : [],
        "about:blank",
      ], { name: "chromium", group: true, env: { HOME: this.dir.path, TMPDIR: this.dir.path } }),
    );
    const address = () => /DevTools listening on ws:\/\/([^/]+)/.exec(child.stderr)?.[1];
    await child.until("Chromium's port", () => address() !== undefined);
    let page;
    await until("Chromium's page", async () => {
      const targets = await (await fetch(`http://${address()}/json`)).json();
      return page = targets.find(({ type }) => type === "page");
    });
    const socket = this.#socket = new WebSocket(page.webSocketDebuggerUrl);
    const closed = new Promise((resolve) => socket.onclose = resolve);
    this.defer(() => (socket.close(), closed));
    socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    await within("Chromium's WebSocket", new Promise((resolve) => socket.onopen = resolve));
    for (const domain of ["Runtime", "Log", "Network"]) await this.call(`${domain}.enable`);
    await this.call("Emulation.setFocusEmulationEnabled", { enabled: true });
    await this.call("Browser.setDownloadBehavior", { behavior: "allow", downloadPath: this.dir.file("downloads") });
    await this.resize(1280, 900);
  }

  #receive({ id, method, params, ...answer }) {
    this.#answers.get(id)?.(answer);
    if (method === "Runtime.exceptionThrown") this.problems.push(params.exceptionDetails.exception.description);
    if (method === "Log.entryAdded" && params.entry.source === "security") this.problems.push(params.entry.text);
    if (method === "Network.requestWillBeSent") this.requested.push(params.request.url);
  }

  async call(method, params = {}) {
    const id = ++this.#lastId;
    this.#socket.send(JSON.stringify({ id, method, params }));
    const { result, error } = await within(method, new Promise((resolve) => this.#answers.set(id, resolve)));
    this.#answers.delete(id);
    if (error) throw new Error(`${method} failed: ${error.message}`);
    return result;
  }

  open(url) {
    return this.call("Page.navigate", { url });
  }

  resize(width, height) {
    return this.call("Emulation.setDeviceMetricsOverride", { width, height, deviceScaleFactor: 1, mobile: false });
  }

  /** The value of an expression in the page, in which `$` is `document.querySelector`. */
  async evaluate(source) {
    const expression = `(($) => ${source})((selector) => document.querySelector(selector))`;
    const answer = await this.call("Runtime.evaluate", { expression, returnByValue: true, awaitPromise: true });
    if (answer.exceptionDetails) throw new Error(`${source} threw ${answer.exceptionDetails.exception.description}`);
    return answer.result.value;
  }

  /** Waits until an expression is true. It may throw while the page loads. */
  until(source) {
    return until(source, () => this.evaluate(`Boolean(${source})`).catch(() => false), 30_000);
  }

  /** Waits until a user can read `text`. */
  reads(text) {
    return this.until(`document.body.innerText.includes(${JSON.stringify(text)})`);
  }

  box(selector) {
    return this.evaluate(`$(${JSON.stringify(selector)}).getBoundingClientRect().toJSON()`);
  }

  /** `type` is mouseMoved, mousePressed or mouseReleased. */
  mouse(type, x, y, buttons = Number(type === "mousePressed")) {
    const button = type === "mouseMoved" && !buttons ? "none" : "left";
    return this.call("Input.dispatchMouseEvent", { type, x, y, button, buttons, clickCount: 1 });
  }

  /** Clicks with the mouse, at this share of an element's width and height. */
  async click(selector, across = 0.5, down = 0.5) {
    const { x, y, width, height } = await this.box(selector);
    for (const type of ["mouseMoved", "mousePressed", "mouseReleased"]) {
      await this.mouse(type, x + width * across, y + height * down);
    }
  }

  /** Presses keys together and releases them. Each is a modifier, a key's name, a small letter, a digit or a space. */
  async press(...keys) {
    let modifiers = 0;
    const send = (type, key) => {
      modifiers ^= MODIFIERS[key] ?? 0;
      const code = key in MODIFIERS ? `${key}Left` : key === " " ? "Space" : key.replace(/^\d$/, "Digit$&")
        .replace(/^[a-z]$/, (letter) => `Key${letter.toUpperCase()}`);
      const text = modifiers ? "" : key === "Enter" ? "\r" : key.length === 1 ? key : "";
      const windowsVirtualKeyCode = VIRTUAL_KEYS[key];
      return this.call("Input.dispatchKeyEvent", { type, key, code, text, modifiers, windowsVirtualKeyCode });
    };
    for (const key of keys) await send("keyDown", key);
    for (const key of keys.toReversed()) await send("keyUp", key);
  }

  /** Has the console's page type `text`, as a user does: the Paste button, the text, the Type button. */
  async paste(text) {
    await this.until(`!$("#paste").disabled`);
    await this.click("#paste");
    await this.call("Input.insertText", { text });
    await this.click("#type");
  }

  /** What the page's canvas holds, laid out as in `ImageData`. */
  async canvas() {
    const { width, height, data } = await this.evaluate(`{
      const { width, height } = $("#screen canvas");
      const { data } = $("#screen canvas").getContext("2d").getImageData(0, 0, width, height);
      return { width, height, data: new Uint8Array(data.buffer).toBase64() };
    }`);
    return { width, height, data: new Uint8ClampedArray(Uint8Array.fromBase64(data).buffer) };
  }

  /** A PNG file of the window. */
  async screenshot() {
    return Uint8Array.fromBase64((await this.call("Page.captureScreenshot")).data);
  }
}
