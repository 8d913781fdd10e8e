/** Linux's virtio_crypto, which uses AES-CBC and nothing else of ours. */
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import {
  backEndCommand,
  Child,
  execute,
  Guest,
  loggedArguments,
  stableProgram,
  TempDir,
  testOn,
} from "./harness/mod.ts";

const DRIVER = "virtio_crypto_aes_cbc";

for (const [stack, kernelOf] of [["stable", "stable"], ["sid", "stable"], ["sid", "sid"]] as const) {
  // From Linux 7.2 on, AF_ALG no longer reaches hardware.
  const hasAfAlg = kernelOf === "stable";
  await testOn(stack, `${kernelOf}'s kernel encrypts through the back end`, async (t) => {
    using dir = new TempDir();
    await using backEnd = new Child(backEndCommand("crypto", ["-s", dir.file("s"), "--trace"]), { name: "crypto" });
    const [chardevFlag, chardev, objectFlag, object, deviceFlag, device] = await loggedArguments(backEnd, "c");
    const plain = randomBytes(2 ** 20);
    const keys = [16, 24, 32].map((length) => randomBytes(length));
    const iv = randomBytes(16).toString("hex");
    await Deno.writeFile(dir.file("plain"), plain);
    await using guest = await Guest.boot({
      stack,
      kernelOf,
      modules: ["virtio_crypto", "algif_skcipher", "crypto_user"],
      programs: [["kcapi-enc", "kcapi-tools"]],
      files: { "/plain": plain, ...Object.fromEntries(keys.map((key) => [`/key${key.length}`, key])) },
      qemuArgs: [
        ...[chardevFlag, chardev, objectFlag, `${object},queues=2`],
        // With MSI-X, QEMU 7.2 crashes when the device starts.
        ...[deviceFlag, stack === "stable" ? `${device},vectors=0` : device],
      ],
      peers: [backEnd],
    });
    const sessions = () => backEnd.stderr.split("<- CREATE_CRYPTO_SESSION").length - 1;

    async function selfTest(sessionsBefore: number): Promise<void> {
      const entry = `grep -B1 -A5 'driver.*${DRIVER}' /proc/crypto`;
      await guest.run(`until ${entry} | grep -q 'selftest.*passed'; do sleep 0.1; done`);
      assert.doesNotMatch(await guest.run("dmesg"), /alg: .*(failed|virtio)|virtio_crypto.*(fail|error)/i);
      // A kernel without self-tests says "passed" too, and asks for no session.
      await backEnd.until("the self-test's sessions", () => sessions() >= sessionsBefore + 6);
    }

    async function encryptAndDecrypt(key: Buffer): Promise<void> {
      const openssl = [...await stableProgram("openssl"), "enc", `-aes-${8 * key.length}-cbc`, "-nopad"];
      await execute([
        ...openssl,
        "-K",
        key.toString("hex"),
        "-iv",
        iv,
        "-in",
        dir.file("plain"),
        "-out",
        dir.file("out"),
      ]);
      const before = sessions();
      const kcapi = `kcapi-enc --nounpad -c ${DRIVER} --iv ${iv} --keyfd 4`;
      const sum = await guest.run(`${kcapi} -e -i /plain -o secret 4</key${key.length}
        ${kcapi} -d -i secret -o again 4</key${key.length}
        cmp /plain again; sha256sum <secret`);
      assert.equal(sum.slice(0, 64), createHash("sha256").update(Deno.readFileSync(dir.file("out"))).digest("hex"));
      assert.ok(sessions() > before, "the key came to the back end");
    }

    await t.step("the kernel's cbc(aes) self-test passes", () => selfTest(0));

    if (hasAfAlg) {
      await t.step("1 MiB through AF_ALG equals the host's openssl, with each size of key", async () => {
        for (const key of keys) await encryptAndDecrypt(key);
      });
    }

    await t.step("after a pause, and after a reboot", async () => {
      await guest.pause();
      await guest.resume();
      if (hasAfAlg) await encryptAndDecrypt(keys[0]);
      const before = sessions();
      await guest.reboot();
      await selfTest(before);
      if (hasAfAlg) await encryptAndDecrypt(keys[1]);
    });

    assert.doesNotMatch(backEnd.stderr, /ERROR/);
    const kicks = new Set(backEnd.stderr.match(/<- SET_VRING_KICK.*/g));
    assert.equal(kicks.size, 1, `QEMU starts only the first data queue: ${[...kicks]}`);
    for (const key of keys) assert.ok(!backEnd.stderr.includes(key.toString("hex")));
  });
}
