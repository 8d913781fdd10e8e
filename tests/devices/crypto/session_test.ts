import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import {
  Driver,
  Frontend,
  GuestError,
  VHOST_USER_F_PROTOCOL_FEATURES,
  VHOST_USER_PROTOCOL_F_CRYPTO_SESSION,
} from "../../../mod.ts";
import { Executable } from "../../cli/executable.ts";
import { pattern, tempDir, test, until } from "../../support/mod.ts";
import { CryptoGuest, CTR, ERR, INVSESS, LAYOUTS, NOTSUPP, OK, Rig, XTS } from "./support.ts";

const MAX = 0xffffffff;
const [key, iv, data] = [16, 16, 64].map((length) => pattern(length));
const CHAINED = { key, mac: 2, macKey: key, digest: 20 };

test("a session that cannot work gets its status as a negative id, in each layout", async () => {
  await using rig = await Rig.start();
  for (const layout of Object.values(LAYOUTS)) {
    for (
      const [session, status, reason] of [
        [{ key, cipher: 1 }, NOTSUPP, /cipher 1 is not/],
        [{ key: pattern(20) }, NOTSUPP, /AES-CBC with a key of 20/],
        [{ key: pattern(48), cipher: XTS }, NOTSUPP, /AES-XTS with a key of 48/],
        [{ key: new Uint8Array(32), cipher: XTS }, ERR, /duplicated keys/],
        [{ key, keyLength: 65 }, ERR, /over the limit of 64/],
        [{ key, keyLength: MAX }, ERR, /over the limit/],
        [{ key, direction: 0 }, ERR, /direction 0/],
        [{ key, operation: 3 }, NOTSUPP, /operation type 3/],
        [{ ...CHAINED, macKeyLength: 513 }, ERR, /over the limit of 512/],
        [{ ...CHAINED, mac: 26 }, NOTSUPP, /MAC 26/],
        [{ ...CHAINED, hashMode: 1 }, NOTSUPP, /hash mode 1/],
        [{ ...CHAINED, aad: 4 }, NOTSUPP, /additional/],
        [{ ...CHAINED, digest: 21 }, ERR, /cannot give 21/],
        [{ ...CHAINED, digest: 0 }, ERR, /cannot give 0/],
        [{ ...CHAINED, order: 3 }, ERR, /order 3/],
        ...layout.opcode === undefined ? [] : [[{ key, opcode: 0x404 }, NOTSUPP, /opcode 0x404/]],
      ]
    ) {
      assert.equal(await rig.guest.create(session, layout), -status);
      assert.match(rig.errors.pop(), reason);
    }
  }
  await assert.rejects(rig.driver.frontend.ask(26, new Uint8Array(100)), /closed/);
  assert.match(rig.errors.pop(), /100 bytes, where QEMU sends 632 or 1072/);
});

test("a request that does not fit gets its status, and no output", async () => {
  await using rig = await Rig.start();
  const { guest } = rig;
  const [plain, chained, xts] = [
    await guest.create({ key }),
    await guest.create(CHAINED),
    await guest.create({ key: pattern(32), cipher: XTS }),
  ];
  const chain = { chain: [0, 64, 0, 64], digest: 20 };
  for (
    const [id, options, status, reason] of [
      [99, {}, INVSESS, /no session 99/],
      [plain, { idHigh: 1 }, INVSESS, /no session 4294967297/],
      [plain, { opcode: 0x100 }, NOTSUPP, /opcode 0x100/],
      [plain, chain, ERR, /not its session's/],
      [plain, { ivLength: 8 }, ERR, /IV has 16 bytes, not 8/],
      [plain, { sourceLength: 63 }, ERR, /AES-CBC cannot take 63/],
      [xts, { sourceLength: 15 }, ERR, /AES-XTS cannot take 15/],
      [plain, { sourceLength: 80, targetLength: 80, room: 80 }, ERR, /has only 64/],
      [plain, { sourceLength: MAX - 15 }, ERR, /over the limit/],
      [plain, { targetLength: 48 }, ERR, /do not fit/],
      [plain, { targetLength: MAX }, ERR, /do not fit/],
      [plain, { room: 63 }, ERR, /do not fit/],
      [plain, { room: 0, cut: (bytes) => [bytes.subarray(0, 71)] }, ERR, /has only 71/],
      [chained, { ...chain, room: 83 }, ERR, /do not fit/],
      [chained, { ...chain, digest: 12 }, ERR, /has 20 bytes, not 12/],
      [chained, { ...chain, aad: 1 }, NOTSUPP, /additional/],
      ...[[16, 64, 0, 64], [MAX - 15, 32, 0, 64], [0, 64, 1, 64], [0, 64, MAX, 2]]
        .map((parts) => [chained, { ...chain, chain: parts }, ERR, /leave a source of 64/]),
    ]
  ) {
    const answer = await guest.run(id, iv, data, options);
    assert.deepEqual([answer.status, answer.output.some(Boolean)], [status, false], `${reason}`);
    assert.match(rig.errors.pop(), reason);
  }
  assert.equal((await rig.driver.queues[0].request([new Uint8Array(72)])).length, 0);
  assert.equal((await guest.run(plain, iv, new Uint8Array())).status, OK);
});

test("the digest follows the whole destination, and 4 MiB is the longest source", async () => {
  await using rig = await Rig.start();
  const id = await rig.guest.create(CHAINED);
  const options = { chain: [0, 64, 0, 64], digest: 20 };
  const tight = await rig.guest.run(id, iv, data, options);
  const loose = await rig.guest.run(id, iv, data, { ...options, targetLength: 70, room: 99 });
  assert.deepEqual([loose.status, loose.output.slice(70, 90)], [OK, tight.output.slice(64)]);
  const stream = await rig.guest.create({ key, cipher: CTR });
  assert.equal((await rig.guest.run(stream, iv, new Uint8Array(2 ** 22))).status, OK);
  assert.equal((await rig.guest.run(stream, iv, new Uint8Array(2 ** 22 + 1))).status, ERR);
});

test("sessions are bounded, last through a pause, and end with a close, a reboot or the connection", async () => {
  await using rig = await Rig.start({ maxSessions: 2 });
  const status = async (id) => (await rig.guest.run(id, iv, data)).status;
  const [a, b] = [await rig.guest.create({ key }), await rig.guest.create({ key })];
  assert.equal(await rig.guest.create({ key }), -ERR);
  assert.match(rig.errors.pop(), /limit of 2 sessions/);
  await rig.guest.close(a);
  await rig.guest.close(a);
  assert.match(rig.errors.pop(), /Cannot close a session: there is no session/);
  const c = await rig.guest.create({ key });
  await rig.driver.pause();
  await rig.driver.resume();
  assert.deepEqual([await status(a), await status(b), await status(c)], [INVSESS, OK, OK]);
  await rig.driver.reboot();
  assert.equal(await status(b), INVSESS);
  const d = await rig.guest.create({ key });
  await rig.driver[Symbol.asyncDispose]();
  await rig.attach();
  assert.equal(await status(d), INVSESS);
});

test("as under QEMU, rings are never enabled, features go unannounced, and a reboot comes with no reset", async () => {
  await using rig = await Rig.start();
  await rig.driver[Symbol.asyncDispose]();
  // GET_FEATURES takes the place of SET_VRING_ENABLE, and shows that the back end has caught up.
  rig.adopt(Frontend.prototype.enableQueue, (original) => void (Frontend.prototype.enableQueue = original));
  Frontend.prototype.enableQueue = function() {
    return this.ask(1, new Uint8Array());
  };
  await rig.attach({ protocolFeatures: VHOST_USER_PROTOCOL_F_CRYPTO_SESSION });
  const { driver, driver: { frontend }, guest } = rig;
  // The driver keeps using EVENT_IDX and indirect tables.
  const cut = (bytes) => Array.from(bytes, (byte) => Uint8Array.of(byte));
  const status = async (id, queue) => (await guest.run(id, iv, data, { queue, cut })).status;
  await driver.pause();
  await frontend.reset();
  await frontend.setFeatures(VHOST_USER_F_PROTOCOL_FEATURES);
  await driver.resume();
  const id = await guest.create({ key });
  for (let i = 0; i < 5; i++) {
    assert.equal(await status(id, 2), OK);
    await driver.pause();
    await driver.resume();
  }
  // Only the last queue has moved.
  frontend.reset = () => driver.pause();
  await driver.reboot();
  assert.equal(await status(id, 0), INVSESS);
});

const PAGE = 4096;
/** The bits of a page's entry in pagemap for "present" and "swapped". */
const IN_USE = 3n << 62n;

/** Whether any private, writable memory of a process holds `bytes`. V8 reserves far more than it touches. */
function memoryHolds(pid, bytes) {
  using memory = Deno.openSync(`/proc/${pid}/mem`), pagemap = Deno.openSync(`/proc/${pid}/pagemap`);
  const read = (file, at, length) => {
    const buffer = Buffer.alloc(length);
    file.seekSync(at, Deno.SeekMode.Start);
    return buffer.subarray(0, file.readSync(buffer) ?? 0);
  };
  const areas = Deno.readTextFileSync(`/proc/${pid}/smaps`).matchAll(/^(\w+)-(\w+) rw.p [^]*?^Rss: +(\d+)/gm);
  return [...areas].some(([, from, to, resident]) => {
    if (resident === "0") return false;
    const [first, end] = [from, to].map((address) => parseInt(address, 16) / PAGE);
    const entries = read(pagemap, 8 * first, 8 * (end - first));
    const inUse = (page) => page < end && entries.readBigUint64LE(8 * (page - first)) & IN_USE;
    for (let page = first; page < end; page++) {
      const start = page;
      while (inUse(page)) page++;
      if (page > start && read(memory, start * PAGE, (page - start) * PAGE).includes(bytes)) return true;
    }
    return false;
  });
}

test("a key leaves the executable's memory with its session, and is never in its log or a reply", async () => {
  using dir = tempDir();
  await using child = new Executable(["--socket-path", dir.join("s"), "--log-level", "trace"], { name: "crypto" });
  await child.logged(/Listening/);
  await using driver = await Driver.attach(dir.join("s"), { queueCount: 1 });
  const guest = new CryptoGuest(driver);
  const secrets = [16, 16, 16, 32, 32].map((length) => randomBytes(length));
  const [closed, refused, abandoned, macKey, plaintext] = secrets;

  const id = await guest.create({ ...CHAINED, key: closed, macKey });
  assert.ok(!Buffer.from(guest.reply).includes(closed) && !Buffer.from(guest.reply).includes(macKey));
  await guest.run(id, iv, plaintext, { chain: [0, 0, 0, 32], digest: 20 });
  await guest.create({ key: refused, cipher: 99 });
  await guest.create({ key: abandoned });
  assert.ok(memoryHolds(child.pid, macKey), "the search finds a key that is in use");
  await guest.close(id);
  for (const secret of [closed, macKey, refused, plaintext]) assert.ok(!memoryHolds(child.pid, secret));
  await driver[Symbol.asyncDispose]();
  await child.logged(/has left/);
  assert.ok(!memoryHolds(child.pid, abandoned));

  await until(() => child.stderr.includes("CREATE_CRYPTO_SESSION (1072 bytes)"));
  for (const secret of secrets) assert.doesNotMatch(child.stderr, new RegExp(secret.toString("hex", 0, 6), "i"));
});

test("an XTS key with equal halves is reported as the guest's fault", async () => {
  const errors = [];
  await using rig = await Rig.start({ onError: (error) => errors.push(error) });
  for (const half of [key, pattern(32)]) {
    assert.equal(await rig.guest.create({ key: Uint8Array.of(...half, ...half), cipher: XTS }), -ERR);
  }
  assert.deepEqual(errors.map((error) => error instanceof GuestError), [true, true]);
});
