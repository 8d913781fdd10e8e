/** virtio 1.4, 5.9.9.3 Data Virtqueue, and 5.9.9.6 Symmetric algorithms Operation. */
import type { Chain, RequestHandler } from "../../mod.ts";
import * as P from "./protocol.ts";
import { BLOCK_SIZE, MAX_DIGEST_SIZE, type Session, type Sessions } from "./session.ts";

/** A request is served in one piece, and holds up the process for that long. */
const MAX_DATA_BYTES = 4 * 2 ** 20;

/** The 32-bit words of the fixed part. From CIPHER_START on, they exist only for a chain. */
const OPCODE = 0;
const SESSION_ID = 2;
const IV_LENGTH = 6;
const SOURCE_LENGTH = 7;
const TARGET_LENGTH = 8;
const CIPHER_START = 9;
const HASH_START = 11;
const AAD_LENGTH = 13;
const DIGEST_LENGTH = 14;
const OPERATION = 16;

const header = new Uint32Array(18);
const headerBytes = new Uint8Array(header.buffer);
const iv = new Uint8Array(new ArrayBuffer(BLOCK_SIZE));
const digest = new Uint8Array(new ArrayBuffer(MAX_DIGEST_SIZE));
/** The guest cannot change the data here between the cipher and the MAC. It is all zeros between requests. */
let workspace: Uint8Array | undefined;

export function dataQueue(sessions: Sessions, report: (error: Error) => void): RequestHandler {
  return (request) => {
    // The status is the last writable byte.
    const output = request.splitWritable(Math.max(0, request.writable - 1));
    let status = P.VIRTIO_CRYPTO_OK;
    try {
      request.readInto(headerBytes);
      if (header[OPCODE] !== P.VIRTIO_CRYPTO_CIPHER_ENCRYPT && header[OPCODE] !== P.VIRTIO_CRYPTO_CIPHER_DECRYPT) {
        throw P.unsupported(`opcode 0x${header[OPCODE].toString(16)}`);
      }
      // As in QEMU and DPDK, the session decides the direction.
      run(sessions.get(header[SESSION_ID] + header[SESSION_ID + 1] * 2 ** 32), request, output);
    } catch (error) {
      status = P.refuse("serve a request", error, report);
    }
    request.writeUint8(status);
  };
}

function run({ operation, mode, cipher, mac }: Session, input: Chain, output: Chain): void {
  const length = header[SOURCE_LENGTH];
  if (header[OPERATION] !== operation) throw P.invalid(`operation type ${header[OPERATION]} is not its session's`);
  if (header[IV_LENGTH] !== BLOCK_SIZE) throw P.invalid(`an IV has ${BLOCK_SIZE} bytes, not ${header[IV_LENGTH]}`);
  if (length > MAX_DATA_BYTES) throw P.invalid(`${length} bytes are over the limit of ${MAX_DATA_BYTES}`);
  if (mac && header[AAD_LENGTH] !== 0) throw P.unsupported("additional authenticated data");
  if (mac && header[DIGEST_LENGTH] !== mac.length) {
    throw P.invalid(`its session's digest has ${mac.length} bytes, not ${header[DIGEST_LENGTH]}`);
  }
  if (header[TARGET_LENGTH] < length || header[TARGET_LENGTH] + (mac?.length ?? 0) > output.writable) {
    throw P.invalid(`${length} bytes do not fit in ${header[TARGET_LENGTH]}, or those in ${output.writable}`);
  }
  const data = (workspace ??= new Uint8Array(MAX_DATA_BYTES)).subarray(0, length);
  const ciphered = mac ? partOf(data, CIPHER_START) : data;
  const hashed = mac ? partOf(data, HASH_START) : data;
  if (!mode.accepts(ciphered.length)) throw P.invalid(`${mode.name} cannot take ${ciphered.length} bytes`);
  try {
    input.readInto(iv);
    input.readInto(data);
    if (mac?.first) mac.hmac.run(hashed, digest);
    if (ciphered.length > 0) cipher.run(iv, ciphered);
    if (mac?.first === false) mac.hmac.run(hashed, digest);
    output.write(data);
    output.writeOffset = header[TARGET_LENGTH];
    if (mac) output.write(digest, 0, mac.length);
  } finally {
    data.fill(0);
  }
}

/** The part that the offset at `word` of the header and the length after it name. */
function partOf(data: Uint8Array, word: number): Uint8Array {
  const [start, length] = [header[word], header[word + 1]];
  if (start + length <= data.length) return data.subarray(start, start + length);
  throw P.invalid(`${length} bytes at ${start} leave a source of ${data.length}`);
}
