/** The web console's server, without a browser. tests/vm/console_web_test.ts has the page. */
import assert from "node:assert/strict";
import { MAX_REQUEST_BYTES } from "../../../../devices/gpu/console/web/http.ts";
import { typeText } from "../../../../devices/gpu/console/web/page/typing.js";
import { MAX_REQUESTS, MAX_WEBSOCKETS, serveWeb } from "../../../../devices/gpu/console/web/server.ts";
import { MAX_FRAME_BYTES } from "../../../../devices/gpu/console/web/websocket.ts";
import { DEFAULT_DELAY_MS } from "../../../../devices/input/actions.ts";
import { ascii, cat, fdCount, runScript, seeded, test, until, within } from "../../../support/mod.ts";
import { Cmd, noise } from "../support/guest.ts";
import { Rig } from "../support/rig.ts";

/** The example of RFC 6455, section 1.3. */
const UPGRADE = {
  "Upgrade": "websocket",
  "Sec-WebSocket-Version": 13,
  "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
};
const ACCEPT = "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=";
const [BINARY, CLOSE, PING, PONG] = [0x82, 0x88, 0x89, 0x8a];

async function start(options = {}, gpuOptions = {}) {
  const rig = await Rig.start(gpuOptions);
  const onError = (error) => rig.errors.push(error.message);
  rig.web = rig.use(await serveWeb({ screen: rig.gpu.screen, port: 0, onError, ...options }));
  rig.url = new URL(rig.web.url);
  return rig;
}

/** A client that reads only when it is told to. */
class Client {
  #unread = new Uint8Array();

  static async connect(rig) {
    const client = new Client();
    client.socket = rig.use(await Deno.connect({ hostname: rig.url.hostname, port: Number(rig.url.port) }));
    client.socket.setNoDelay(true);
    return client;
  }

  /** `path` is relative to the page. */
  static async request(rig, path, headers = {}) {
    const client = await Client.connect(rig);
    const fields = Object.entries({ Host: rig.url.host, ...headers }).filter(([, value]) => value !== undefined);
    const head = [`GET ${new URL(path, rig.url).pathname} HTTP/1.1`, ...fields.map((field) => field.join(": "))];
    await client.write(ascii(`${head.join("\r\n")}\r\n\r\n`));
    await client.readHead();
    return client;
  }

  /** A viewer that has finished RFB's handshake, and takes raw pixels. */
  static async viewer(rig) {
    const client = await Client.request(rig, "rfb/0", UPGRADE);
    for (const answer of [ascii("RFB 003.008\n"), [1], [1]]) {
      await client.readFrame();
      await client.write(frame(BINARY, answer));
    }
    await client.readFrame();
    return client;
  }

  async write(bytes) {
    while (bytes.length > 0) bytes = bytes.subarray(await within(this.socket.write(bytes)));
  }

  /** Returns fewer bytes only at the end. */
  async read(count) {
    const bytes = new Uint8Array(count);
    let length = 0;
    while (length < count) {
      if (this.#unread.length === 0) {
        const buffer = new Uint8Array(2 ** 16);
        this.#unread = buffer.subarray(0, await within(this.socket.read(buffer).catch(() => 0)) ?? 0);
        if (this.#unread.length === 0) break;
      }
      const part = this.#unread.subarray(0, count - length);
      bytes.set(part, length);
      length += part.length;
      this.#unread = this.#unread.subarray(part.length);
    }
    return bytes.subarray(0, length);
  }

  async readHead() {
    for (this.head = ""; !this.head.endsWith("\r\n\r\n");) {
      const [byte] = await this.read(1);
      assert.notEqual(byte, undefined, `The response ends after ${JSON.stringify(this.head)}`);
      this.head += String.fromCharCode(byte);
    }
    return this.status = Number(this.head.split(" ")[1]);
  }

  async readFrame() {
    const [first, code] = await this.read(2);
    const length = code < 126
      ? code
      : (await this.read(code === 126 ? 2 : 8)).reduce((sum, byte) => sum * 256 + byte, 0);
    return { first, payload: await this.read(length) };
  }

  /** What comes before the server closes the connection. */
  async rest() {
    return new TextDecoder().decode(await this.read(2 ** 20));
  }
}

function frame(first, payload) {
  const mask = [0x37, 0xfa, 0x21, 0x3d];
  const { length } = payload;
  const size = length < 126 ? [0x80 | length] : [0xfe, length >> 8, length & 0xff];
  return Uint8Array.from([first, ...size, ...mask, ...[...payload].map((byte, i) => byte ^ mask[i % 4])]);
}

const updateRequest = (width, height) => frame(BINARY, [3, 1, 0, 0, 0, 0, width >> 8, width, height >> 8, height]);

test("the page is on loopback behind a new secret, and may be neither framed nor named to another site", async () => {
  await using rig = await start();
  await using other = await start();
  assert.match(rig.web.url, /^http:\/\/127\.0\.0\.1:\d+\/[\da-f]{32}\/$/);
  assert.notEqual(rig.url.pathname, other.url.pathname);
  const port = Number(rig.url.port).toString(16).toUpperCase().padStart(4, "0");
  assert.ok(Deno.readTextFileSync("/proc/self/net/tcp").includes(` 0100007F:${port} 00000000:0000 0A `));
  const response = await fetch(rig.url);
  assert.match(await response.text(), /<title>vhostkit/);
  assert.equal(response.headers.get("referrer-policy"), "no-referrer");
  assert.match(response.headers.get("content-security-policy"), /^default-src 'none';.*frame-ancestors 'none'$/);
  assert.doesNotMatch(response.headers.get("content-security-policy"), /unsafe|\*/);
});

test("noVNC is served with its notice and its licence", async () => {
  await using rig = await start();
  const text = async (path) => await (await fetch(new URL(`novnc/${path}`, rig.url))).text();
  assert.match(await text("core/rfb.js"), /Licensed under MPL 2\.0/);
  assert.match(await text("docs/LICENSE.MPL-2.0"), /^Mozilla Public License Version 2\.0/);
});

test("a wrong secret gets no file and no WebSocket, and no message gives the secret away", async () => {
  const secret = "0123456789abcdef-_XY";
  await using rig = await start({ secret });
  assert.equal(rig.url.pathname, `/${secret}/`);
  const wrong = ["", secret.slice(0, -1), `${secret}Y`, `1${secret.slice(1)}`, secret.toLowerCase(), `x/${secret}`];
  for (const guess of wrong) {
    for (const path of ["", "main.js", "state", "rfb/0"]) {
      const client = await Client.request(rig, `/${guess}/${path}`.replace("//", "/"), UPGRADE);
      assert.equal(client.status, 403, `${guess}/${path}`);
      const said = await client.rest() + rig.errors.pop();
      assert.match(said, /lacks the right secret.*\nCannot serve the browser at 127\.0\.0\.1:\d+: the URL lacks/);
      assert.ok(!said.includes(secret));
    }
  }
});

test("a Host that DNS could rebind is refused, and a tunnel's port or a listed name is not", async () => {
  await using rig = await start({ allowedHosts: ["VMs.example"] });
  const status = async (Host) => (await Client.request(rig, "state", { ...UPGRADE, Host })).status;
  const bad = ["evil.example", "127.0.0.1.evil.example", "localhost.evil.example:80", "evil.example@127.0.0.1", ""];
  for (const host of [...bad, undefined, `${rig.url.host}\r\nHost: evil.example`]) {
    assert.equal(await status(host), 403, host);
    assert.match(rig.errors.pop(), /the Host ".*" is not a name of this console/);
  }
  for (const host of ["localhost:9999", "LOCALHOST", "127.0.0.1:1", "[::1]:8080", "192.0.2.1:80", "vms.example"]) {
    assert.equal(await status(host), 101, host);
  }
});

test("another Origin is refused, even with the secret", async () => {
  await using rig = await start();
  for (const Origin of ["http://evil.example", "null", "http://127.0.0.1:1", `${rig.url.origin}.evil.example`, ""]) {
    for (const path of ["", "state", "rfb/0"]) {
      assert.equal((await Client.request(rig, path, { ...UPGRADE, Origin })).status, 403, Origin);
      assert.match(rig.errors.pop(), /the Origin ".*" is another site/);
    }
  }
  const client = await Client.request(rig, "rfb/0", { ...UPGRADE, Host: "localhost:9", Origin: "http://localhost:9" });
  assert.ok(client.head.includes(`sec-websocket-accept: ${ACCEPT}\r\n`));
});

test("a malformed request is told what is wrong", async () => {
  await using rig = await start();
  const get = (path) => `GET ${rig.url.pathname}${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`;
  for (
    const [request, status, reason] of [
      ["RFB 003.008\r\n\r\n", 400, /not HTTP/],
      ["POST / HTTP/1.1\r\n\r\n", 405, /only GET/],
      ["GET / HTTP/1.1\r\nno colon\r\n\r\n", 400, /header of the request is malformed/],
      ["GET /".padEnd(MAX_REQUEST_BYTES, "a"), 431, /more than 32768 bytes/],
      [get("novnc/../../../etc/passwd"), 404, /no such file/],
      [get("rfb/1"), 404, /no such file or monitor/],
      [get("rfb/0"), 400, /only a WebSocket/],
      [get("").replace("/ HTTP", " HTTP"), 404, /must end with a slash/],
    ]
  ) {
    const client = await Client.connect(rig);
    await client.write(ascii(request));
    assert.equal(await client.readHead(), status);
    assert.match(await client.rest(), reason);
  }
});

test("a request and frames may come in any pieces, with fragments and pings among them", async () => {
  await using rig = await start();
  const client = await Client.connect(rig);
  async function trickle(bytes) {
    for (const byte of bytes) {
      await client.write(Uint8Array.of(byte));
      await new Promise(setImmediate);
    }
  }
  const fields = Object.entries(UPGRADE).map((field) => `${field.join(": ")}\r\n`).join("");
  await trickle(ascii(`GET ${rig.url.pathname}rfb/0?x HTTP/1.1\r\nHost: localhost\r\n${fields}\r\n`));
  assert.equal(await client.readHead(), 101);
  assert.deepEqual(await client.readFrame(), { first: BINARY, payload: ascii("RFB 003.008\n") });
  await trickle(cat(frame(0x02, ascii("RFB 0")), frame(PING, ascii("hi")), frame(0x80, ascii("03.008\n"))));
  assert.deepEqual(await client.readFrame(), { first: PONG, payload: ascii("hi") });
  assert.deepEqual(await client.readFrame(), { first: BINARY, payload: Uint8Array.of(1, 1) });
  await trickle(frame(CLOSE, [3, 232, 65]));
  assert.deepEqual(await client.readFrame(), { first: CLOSE, payload: Uint8Array.of(3, 232) });
  assert.equal(await client.rest(), "");
  assert.deepEqual(rig.errors, []);
});

test("a bad frame ends its WebSocket at its header", async () => {
  await using rig = await start();
  for (
    const [bytes, reason] of [
      [[BINARY, 1], /not masked/],
      [[0x83, 0x80], /unknown byte 0x83/],
      [[0xc2, 0x80], /unknown byte 0xc2/],
      [[PING, 0xfe], /control frame is too long/],
      [frame(BINARY, new Uint8Array(MAX_FRAME_BYTES + 1)).subarray(0, 4), /more than 16384 bytes/],
      [[BINARY, ...Array(9).fill(0xff)], /more than 16384 bytes/],
    ]
  ) {
    const client = await Client.viewer(rig);
    await client.write(Uint8Array.from(bytes));
    assert.equal(await client.rest(), "");
    assert.match(rig.errors.pop(), reason);
  }
  const client = await Client.request(rig, "state", UPGRADE);
  await client.readFrame();
  await client.write(cat(frame(BINARY, new Uint8Array(MAX_FRAME_BYTES)), frame(PING, [])));
  assert.equal((await client.readFrame()).first, PONG);
});

test("random frames harm only their sender, and leave no fd behind", async () => {
  const causes = new Set();
  await using rig = await start({ onError: (error) => causes.add(error.name) });
  const random = seeded(15);
  const before = fdCount();
  for (let round = 0; round < 200; round++) {
    const client = await Client.viewer(rig);
    const bytes = () => Array.from({ length: random(200) }, () => random(random(2) ? 8 : 256));
    const stream = cat(...Array.from({ length: 4 }, () => frame([BINARY, 0, PING, PONG][random(4)], bytes())));
    stream[random(stream.length)] = random(256);
    await client.write(stream);
    await client.socket.closeWrite().catch(() => {});
    await client.rest();
    client.socket.close();
  }
  await until(() => fdCount() <= before);
  assert.deepEqual([...causes], ["ProtocolError"]);
});

test("a viewer that does not read holds up nobody, and frames do not pile up for it", async () => {
  const [side, frames] = [1024, 60];
  await using rig = await start();
  const backing = await rig.guest.show(1, side, side, noise(side * side));
  const [stuck, healthy] = [await Client.viewer(rig), await Client.viewer(rig)];
  /** Reads until an update ends in this colour, and returns the count of bytes. */
  async function readUntil(client, byte, askAgain) {
    for (let count = 0;;) {
      const { payload } = await client.readFrame();
      count += payload.length;
      if (payload.length > 4 && payload.at(-2) === byte) return count;
      if (askAgain) await client.write(updateRequest(side, side));
    }
  }
  const pixels = new Uint32Array(side * side);
  for (let n = 1; n <= frames; n++) {
    backing.fill(pixels.fill(0x010101 * (100 + n)));
    await rig.guest.draw(1, side, [0, 0, side, side]);
    for (const client of [stuck, healthy]) await client.write(updateRequest(side, side));
    await readUntil(healthy, 100 + n);
  }
  // The kernel's buffers hold a few frames.
  const count = await readUntil(stuck, 100 + frames, true);
  assert.ok(count < 10 * pixels.byteLength, `It was sent ${count / pixels.byteLength} frames`);
  assert.deepEqual(rig.errors, []);
});

test("a client that pings and never reads is no longer read from, and shutdown does not wait for it", async () => {
  await using rig = await start();
  const client = await Client.viewer(rig);
  const pings = cat(...Array(500).fill(frame(PING, new Uint8Array(125))));
  let sent = 0;
  const flood = (async () => {
    for (; sent < 2 ** 28; sent += pings.length) await client.write(pings);
  })().catch(() => {});
  await until(async () => {
    const before = sent;
    await new Promise((resolve) => setTimeout(resolve, 500));
    return sent === before;
  }, 40_000);
  assert.ok(sent < 2 ** 26, `It took ${sent} bytes`);
  await Client.viewer(rig);
  await within(rig.web.shutdown());
  await flood;
  await assert.rejects(Client.connect(rig), Deno.errors.ConnectionRefused);
});

test("silent connections make way for a browser, and never end a WebSocket", async () => {
  await using rig = await start();
  const viewer = await Client.viewer(rig);
  const silent = [];
  while (silent.length < MAX_REQUESTS + 9) silent.push(await Client.connect(rig));
  assert.equal((await Client.request(rig, "")).status, 200);
  for (const client of silent.slice(0, 10)) assert.equal(await client.rest(), "");
  await viewer.write(frame(PING, []));
  assert.equal((await viewer.readFrame()).first, PONG);
});

test("the number of WebSockets is bounded, and one that leaves frees its place", async () => {
  await using rig = await start();
  const open = () => Client.request(rig, "state", UPGRADE);
  const clients = [];
  while (clients.length <= MAX_WEBSOCKETS) clients.push(await open());
  assert.deepEqual(clients.map(({ status }) => status), [...Array(MAX_WEBSOCKETS).fill(101), 503]);
  clients[0].socket.close();
  await until(async () => (await open()).status === 101);
});

test("Deno's WebSocket client follows the guest's state", async () => {
  const keyboard = { send() {}, keystrokesFor: (character) => ({ a: [[30]], "É": [[13], [42, 18]] })[character] };
  await using rig = await start({ keyboard }, { scanouts: 2 });
  const socket = new WebSocket(new URL("state", rig.url));
  let state;
  socket.onmessage = ({ data }) => state = JSON.parse(data);
  const closed = new Promise((resolve) => socket.onclose = resolve);
  await until(() => state);
  assert.deepEqual(state, { attached: true, monitors: [null, null], characters: { a: 1, "É": 3 }, tablet: false });
  await rig.guest.create(1, 8, 4, noise(32));
  await rig.guest.run(Cmd.SET_SCANOUT, [0, 0, 8, 4, 1, 1]);
  assert.deepEqual(await until(() => state.monitors[1]), { width: 8, height: 4 });
  await rig.driver[Symbol.asyncDispose]();
  await until(() => !state.attached);
  socket.close(1000);
  assert.equal((await within(closed)).code, 1000);
});

test("the page leaves the keyboard time for every press and release of a pasted text", async () => {
  const pauses = [];
  const { setTimeout } = globalThis;
  globalThis.setTimeout = (resume, ms) => (pauses.push(ms), resume());
  try {
    await typeText({ sendKey() {} }, "aÉ\n", { a: 1, "É": 3 }, new AbortController().signal, () => {});
  } finally {
    globalThis.setTimeout = setTimeout;
  }
  assert.deepEqual([1, 3, 1].map((keys, i) => pauses[i] > 2 * keys * DEFAULT_DELAY_MS), [true, true, true]);
});

test("a wrong option or a port in use is named", async () => {
  await using rig = await start();
  const refused = (options, reason) =>
    assert.rejects(serveWeb({ screen: rig.gpu.screen, port: 0, ...options }), reason);
  await refused({ secret: "short" }, /the secret must be 16 to 256/);
  await refused({ secret: "0123456789abcdef/" }, /the secret must be 16 to 256/);
  await refused({ port: undefined }, /Cannot use port undefined/);
  await refused({ hostname: "" }, /`hostname` must be/);
  await refused({ allowedHosts: "name" }, /`allowedHosts` must be an array/);
  await refused({ screen: rig.gpu }, /`screen` must be the screen of a GPU/);
  await refused({ port: Number(rig.url.port) }, new RegExp(`${rig.url.host}.*Address already in use`));
});

test("--allow-ffi is the only permission, it is named if it is missing, and shutdown lets the process end", async () => {
  const script = `
    import { serveWeb } from "~/devices/gpu/console/web/server.ts";
    import { LatestScreen } from "~/devices/gpu/screen_view.ts";
    await serveWeb({ screen: new LatestScreen(1), port: 0 })
      .then((web) => (console.log(web.url), web.shutdown()), (error) => console.log(error.message));
  `;
  assert.match(await runScript(script, { flags: ["--allow-ffi"] }), /^http:/);
  assert.match(await runScript(script, { flags: [] }), /--allow-ffi/);
});
