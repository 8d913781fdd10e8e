import assert from "node:assert/strict";
import { ascii, cat, fromHex as hex, test } from "../../support/mod.ts";
import { CBC, CIPHER_FIRST, CTR, DECRYPT, ENCRYPT, HASH_FIRST, LAYOUTS, OK, Rig, XTS } from "./support.ts";

const counting = (length) => Uint8Array.from({ length }, (_, i) => i);

const NIST_PLAIN = "6bc1bee22e409f96e93d7e117393172a ae2d8a571e03ac9c9eb76fac45af8e51";
const KEY_128 = "2b7e151628aed2a6abf7158809cf4f3c";
const KEY_192 = "8e73b0f7da0e6452c810f32b809079e562f8ead2522c6b7b";
const KEY_256 = "603deb1015ca71be2b73aef0857d77811f352c073b6108d72d9810a30914dff4";
const CBC_IV = "000102030405060708090a0b0c0d0e0f";
const COUNTER = "f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff";

/** Where a vector is longer, these are its first two blocks. */
const CIPHERS = [
  [
    "SP 800-38A F.2.1",
    CBC,
    KEY_128,
    CBC_IV,
    NIST_PLAIN,
    "7649abac8119b246cee98e9b12e9197d 5086cb9b507219ee95db113a917678b2",
  ],
  [
    "SP 800-38A F.2.3",
    CBC,
    KEY_192,
    CBC_IV,
    NIST_PLAIN,
    "4f021db243bc633d7178183a9fa071e8 b4d9ada9ad7dedf4e5e738763f69145a",
  ],
  [
    "SP 800-38A F.2.5",
    CBC,
    KEY_256,
    CBC_IV,
    NIST_PLAIN,
    "f58c4c04d6e5f1ba779eabfb5f7bfbd6 9cfc4e967edb808d679f777bc6702c7d",
  ],
  [
    "SP 800-38A F.5.1",
    CTR,
    KEY_128,
    COUNTER,
    NIST_PLAIN,
    "874d6191b620e3261bef6864990db6ce 9806f66b7970fdff8617187bb9fffdff",
  ],
  [
    "SP 800-38A F.5.3",
    CTR,
    KEY_192,
    COUNTER,
    NIST_PLAIN,
    "1abc932417521ca24f2b0459fe7e6e0b 090339ec0aa6faefd5ccc2c6f4ce8e94",
  ],
  [
    "SP 800-38A F.5.5",
    CTR,
    KEY_256,
    COUNTER,
    NIST_PLAIN,
    "601ec313775789a5b7a7f504bbf3d228 f443e3ca4d62b59aca84e990cacaf5c5",
  ],
  [
    "RFC 3686 vector 3, which ends inside a block",
    CTR,
    "7691be035e5020a8ac6e618529f9a0dc",
    "00e0017b27777f3f4a1786f000000001",
    counting(36).toHex(),
    "c1cf48a89f2ffdd9cf4652e9efdb72d7 4540a42bde6d7836d59a5ceaaef31053 25b2072f",
  ],
  [
    "IEEE 1619 vector 2",
    XTS,
    "11".repeat(16) + "22".repeat(16),
    "3333333333".padEnd(32, "0"),
    "44".repeat(32),
    "c454185e6a16936e39334038acef838b fb186fff7480adc4289382ecd6d394f0",
  ],
  [
    "IEEE 1619 vector 10",
    XTS,
    `27182818284590452353602874713526 62497757247093699959574966967627
     31415926535897932384626433832795 02884197169399375105820974944592`,
    "ff".padEnd(32, "0"),
    counting(32).toHex(),
    "1c3b3a102f770386e4836c99e370cf9b ea00803f5e482357a4ae12d414a3e63b",
  ],
  [
    "IEEE 1619 vector 15, with ciphertext stealing",
    XTS,
    "fffefdfcfbfaf9f8f7f6f5f4f3f2f1f0 bfbebdbcbbbab9b8b7b6b5b4b3b2b1b0",
    "9a78563412".padEnd(32, "0"),
    counting(17).toHex(),
    "6c1625db4671522d3d7599601de7ca09 ed",
  ],
];

for (const [name, cipher, ...texts] of CIPHERS) {
  test(`${name}, in both directions, each layout and each queue`, async () => {
    await using rig = await Rig.start();
    const [key, iv, plain, secret] = texts.map(hex);
    for (const [queue, layout] of Object.values(LAYOUTS).entries()) {
      for (const [direction, input, output] of [[ENCRYPT, plain, secret], [DECRYPT, secret, plain]]) {
        const id = await rig.guest.create({ cipher, key, direction }, layout);
        assert.equal(rig.guest.reply.length, layout.size);
        // The second request must not carry on from the first.
        for (const _ of [1, 2]) {
          assert.deepEqual(await rig.guest.run(id, iv, input, { opcode: direction - 1, queue }), {
            status: OK,
            output,
          });
        }
      }
    }
  });
}

/** Test case 2 of RFC 2202 and of RFC 4231, by `VIRTIO_CRYPTO_MAC_HMAC_*` from 1. */
const HMACS = [
  "750c783e6ab0b503eaa86e310a5db738",
  "effcdf6ae5eb2fa2d27416d5f184df9c259a7c79",
  "a30e01098bc6dbbf45690f3a7e9e6d0f8bbea2a39e6148008fd05e44",
  "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843",
  "af45d2e376484031617f78d2b58a6b1b9c7ef464f5a01b47e42ec3736322445e8e2240ca5e69e2c78b3239ecfab21649",
  `164b7a7bfcf819e2e395fbe73b56e0a387bd64222e831fd610270cd7ea250554
   9758bf75c05a994a6d034f65f8f0e6fdcaeab1a34d4a6b4b636e070a38bce737`,
].map(hex);

test("each HMAC matches RFC 2202 or RFC 4231, and the cipher and the hash each take their own part", async () => {
  await using rig = await Rig.start();
  const text = ascii("what do ya want for nothing?");
  for (const [i, expected] of HMACS.entries()) {
    const digest = expected.length;
    const id = await rig.guest.create({ key: hex(KEY_128), mac: i + 1, macKey: ascii("Jefe"), digest });
    for (const _ of [1, 2]) {
      const { output } = await rig.guest.run(id, hex(CBC_IV), cat(ascii("<"), text, hex(NIST_PLAIN), ascii(">")), {
        chain: [29, 32, 1, 28],
        digest,
      });
      assert.deepEqual(output, cat(ascii("<"), text, hex(CIPHERS[0][5]), ascii(">"), expected));
    }
  }
});

test("an HMAC key may be empty, or longer than a block as in RFC 4231 case 6", async () => {
  await using rig = await Rig.start();
  for (
    const [macKey, text, expected] of [
      [new Uint8Array(), "", "b613679a0814d9ec772f95d778c35fc5ff1697c493715653c6c712144292c5ad"],
      [
        new Uint8Array(131).fill(0xaa),
        "Test Using Larger Than Block-Size Key - Hash Key First",
        "60e431591ee0b67f0d8a26aacbf5b77f8e0bc6213728c5140546040f0ee37f54",
      ],
    ]
  ) {
    const id = await rig.guest.create({ key: hex(KEY_128), mac: 4, macKey, digest: 32 });
    const { output } = await rig.guest.run(id, hex(CBC_IV), ascii(text), { chain: [0, 0, 0, text.length], digest: 32 });
    assert.deepEqual(output, cat(ascii(text), hex(expected)));
  }
});

test("AES_128_CBC_HMAC_SHA_256 of RFC 7518 B.1, in both directions and in any descriptors", async () => {
  await using rig = await Rig.start();
  const keys = { macKey: counting(16), key: counting(32).subarray(16), mac: 4, digest: 16 };
  const iv = hex("1af38c2dc2b96ffdd86694092341bc04");
  const front = cat(ascii("The second principle of Auguste Kerckhoffs"), iv);
  const text =
    "A cipher system must not be required to be secret, and it must be able to fall into the hands of the enemy "
    + "without inconvenience";
  const plain = cat(front, ascii(text), new Uint8Array(16).fill(16), hex("0000000000000150"));
  const tag = hex("652c3fa36b0a7c5b3219fab3a30bc1c4");
  const pieces = {
    cut: (bytes) => [...bytes].map((byte) => Uint8Array.of(byte)),
    cutRoom: (n) => new Array(n).fill(1),
  };
  const options = { chain: [front.length, 144, 0, plain.length], digest: 16 };

  const sealed = await rig.guest.run(await rig.guest.create({ ...keys, order: CIPHER_FIRST }), iv, plain, options);
  assert.deepEqual(sealed.output.slice(-16), tag);
  const opener = await rig.guest.create({ ...keys, direction: DECRYPT, order: HASH_FIRST });
  const opened = await rig.guest.run(opener, iv, sealed.output.slice(0, -16), { ...options, ...pieces, opcode: 1 });
  assert.deepEqual(opened, { status: OK, output: cat(plain, tag) });
});
