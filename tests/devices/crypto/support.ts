import { serveCrypto } from "../../../devices/crypto/mod.ts";
import { Driver } from "../../../mod.ts";
import { cat, tempDir, u64 } from "../../support/mod.ts";

export const [CBC, CTR, XTS] = [3, 4, 13];
export const [ENCRYPT, DECRYPT] = [1, 2];
export const [HASH_FIRST, CIPHER_FIRST] = [1, 2];
export const [OK, ERR, NOTSUPP, INVSESS] = [0, 1, 3, 4];
export const LAYOUTS = {
  oldest: { size: 632, id: 0, opcode: 8, fields: 12 },
  middle: { size: 632, id: 0, fields: 8 },
  newest: { size: 1072, opcode: 0, fields: 8, id: 1064 },
};
const NONE = new Uint8Array();

/** With `mac`, the session is a chain. */
export function sessionMessage(session, layout = LAYOUTS.newest) {
  const { cipher = CBC, key, keyLength = key.length, direction = ENCRYPT, opcode = 2, aad = 0, mac = 0 } = session;
  const { macKey = NONE, macKeyLength = macKey.length, digest = 0, operation = mac ? 2 : 1 } = session;
  const { hashMode = mac ? 2 : 0, order = mac ? CIPHER_FIRST : 0 } = session;
  const bytes = new Uint8Array(layout.size);
  const words = new Uint32Array(bytes.buffer);
  if (layout.opcode !== undefined) words[layout.opcode / 4] = opcode;
  words.set([cipher, keyLength, mac, digest, macKeyLength, aad], layout.fields / 4);
  bytes.set([operation, direction, hashMode, order], layout.fields + 24);
  // QEMU's own pointers.
  bytes.fill(0x7f, 40, 56);
  bytes.set(key, 56);
  bytes.set(macKey, 120);
  return bytes;
}

export class CryptoGuest {
  constructor(readonly driver) {}

  async create(session, layout = LAYOUTS.newest) {
    this.reply = await this.driver.frontend.ask(26, sessionMessage(session, layout));
    return Number(new DataView(this.reply.buffer).getBigInt64(layout.id, true));
  }

  close(id) {
    return this.driver.frontend.send(27, u64(BigInt(id)));
  }

  /** With `chain` as the cipher's start and length and the hash's, the request is a chain's. */
  async run(id, iv, source, options = {}) {
    const { opcode = 0, chain, digest = 0, aad = 0, queue = 0, operation = chain ? 2 : 1, idHigh = 0 } = options;
    const { ivLength = iv.length, sourceLength = source.length, targetLength = source.length } = options;
    const { room = source.length + digest, cut = (bytes) => [bytes], cutRoom = (length) => length } = options;
    const header = new Uint32Array(18);
    header.set([
      opcode,
      0,
      id,
      idHigh,
      0,
      0,
      ivLength,
      sourceLength,
      targetLength,
      ...chain ? [...chain, aad, digest] : [],
    ]);
    header[16] = operation;
    const request = cat(new Uint8Array(header.buffer), iv, source);
    const answer = await this.driver.queues[queue].request(cut(request), cutRoom(room + 1));
    return { status: answer.at(-1), output: answer.slice(0, -1) };
  }
}

export class Rig extends AsyncDisposableStack {
  errors = [];

  static async start(options = {}) {
    const rig = new Rig();
    rig.socketPath = rig.use(tempDir()).join("s");
    rig.use(
      serveCrypto({ socketPath: rig.socketPath, onError: ({ message }) => rig.errors.push(message), ...options }),
    );
    await rig.attach();
    return rig;
  }

  async attach(options = {}) {
    this.driver = this.use(await Driver.attach(this.socketPath, { queueCount: 3, ...options }));
    this.guest = new CryptoGuest(this.driver);
  }
}
