import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { Driver } from "../../../mod.ts";
import { Executable } from "../../cli/executable.ts";
import { pattern, tempDir, test, until } from "../../support/mod.ts";
import { BADMSG, CryptoGuest, CTR, ERR, INVSESS, LAYOUTS, NOSPC, NOTSUPP, OK, Rig, XTS } from "./support.ts";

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
        [{ key, keyLength: 65 }, BADMSG, /over the limit of 64/],
        [{ key, keyLength: MAX }, BADMSG, /over the limit/],
        [{ key, direction: 0 }, BADMSG, /direction 0/],
        [{ key, operation: 3 }, NOTSUPP, /operation type 3/],
        [{ ...CHAINED, macKeyLength: 513 }, BADMSG, /over the limit of 512/],
        [{ ...CHAINED, mac: 26 }, NOTSUPP, /MAC 26/],
        [{ ...CHAINED, hashMode: 1 }, NOTSUPP, /hash mode 1/],
        [{ ...CHAINED, aad: 4 }, NOTSUPP, /additional/],
        [{ ...CHAINED, digest: 21 }, BADMSG, /cannot give 21/],
        [{ ...CHAINED, digest: 0 }, BADMSG, /cannot give 0/],
        [{ ...CHAINED, order: 3 }, BADMSG, /order 3/],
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
      [plain, chain, BADMSG, /not its session's/],
      [plain, { ivLength: 8 }, BADMSG, /IV has 16 bytes, not 8/],
      [plain, { sourceLength: 63 }, BADMSG, /AES-CBC cannot take 63/],
      [xts, { sourceLength: 15 }, BADMSG, /AES-XTS cannot take 15/],
      [plain, { sourceLength: 80, targetLength: 80, room: 80 }, BADMSG, /has only 64/],
      [plain, { sourceLength: MAX - 15 }, BADMSG, /over the limit/],
      [plain, { targetLength: 48 }, BADMSG, /do not fit/],
      [plain, { targetLength: MAX }, BADMSG, /do not fit/],
      [plain, { room: 63 }, BADMSG, /do not fit/],
      [plain, { room: 0, cut: (bytes) => [bytes.subarray(0, 71)] }, BADMSG, /has only 71/],
      [chained, { ...chain, room: 83 }, BADMSG, /do not fit/],
      [chained, { ...chain, digest: 12 }, BADMSG, /has 20 bytes, not 12/],
      [chained, { ...chain, aad: 1 }, NOTSUPP, /additional/],
      ...[[16, 64, 0, 64], [MAX - 15, 32, 0, 64], [0, 64, 1, 64], [0, 64, MAX, 2]]
        .map((parts) => [chained, { ...chain, chain: parts }, BADMSG, /leave a source of 64/]),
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
  assert.equal((await rig.guest.run(stream, iv, new Uint8Array(2 ** 22 + 1))).status, BADMSG);
});

test("sessions are bounded, last through a pause, and end with a close, a reboot or the connection", async () => {
  await using rig = await Rig.start({ maxSessions: 2 });
  const status = async (id) => (await rig.guest.run(id, iv, data)).status;
  const [a, b] = [await rig.guest.create({ key }), await rig.guest.create({ key })];
  assert.equal(await rig.guest.create({ key }), -NOSPC);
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

/** Whether any private, writable memory of a process holds `bytes`. */
function memoryHolds(pid, bytes) {
  using memory = Deno.openSync(`/proc/${pid}/mem`);
  const areas = Deno.readTextFileSync(`/proc/${pid}/smaps`).matchAll(/^(\w+)-(\w+) rw.p [^]*?^Rss: +(\d+)/gm);
  const chunk = Buffer.alloc(2 ** 24);
  return [...areas].some(([, start, end, resident]) => {
    for (let at = parseInt(start, 16); resident > 0 && at < parseInt(end, 16); at += chunk.length - 4096) {
      memory.seekSync(at, Deno.SeekMode.Start);
      const count = memory.readSync(chunk.subarray(0, Math.min(chunk.length, parseInt(end, 16) - at)));
      if (chunk.subarray(0, count).includes(bytes)) return true;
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
