/** virtio 1.4, 5.9.9.3 Data Virtqueue, and 5.9.9.6 Symmetric algorithms Operation. */
import type { Chain, RequestHandler } from "../../mod.ts";
import * as P from "./protocol.ts";
import { BLOCK_SIZE, MAX_DIGEST_SIZE, type Session, type Sessions } from "./session.ts";

/** A request is served in one piece and blocks the process meanwhile, so its size is limited. */
const MAX_DATA_BYTES = 4 * 2 ** 20;

const AT = P.SymDataRequest.offsets;

/** A copy of the current request's fixed part, which the guest cannot change. */
const fixedPart = new DataView(new ArrayBuffer(P.SymDataRequest.size));
const iv = new Uint8Array(new ArrayBuffer(BLOCK_SIZE));
const digest = new Uint8Array(new ArrayBuffer(MAX_DIGEST_SIZE));
/** The data is copied here, so that the guest cannot change it between the cipher and the MAC. It is wiped after use. */
let workspace: Uint8Array | undefined;

function field(offset: number): number {
  return fixedPart.getUint32(offset, true);
}

export function dataQueue(sessions: Pick<Sessions, "get">, report: (error: Error) => void): RequestHandler {
  return (request) => {
    // The status is the last writable byte.
    const output = request.splitWritable(Math.max(0, request.writable - 1));
    let status = P.VIRTIO_CRYPTO_OK;
    try {
      request.readInto(fixedPart);
      const opcode = field(AT.opcode);
      // As in QEMU and DPDK, either opcode will do, and the session decides the direction.
      if (opcode !== P.VIRTIO_CRYPTO_CIPHER_ENCRYPT && opcode !== P.VIRTIO_CRYPTO_CIPHER_DECRYPT) {
        throw P.unsupported(`opcode 0x${opcode.toString(16)}`);
      }
      const session = sessions.get(field(AT.session_id) + field(AT.session_id + 4) * 2 ** 32);
      checkFixedPart(session, output.writable);
      run(session, request, output);
    } catch (error) {
      status = P.refuse("serve a request", error, report);
    }
    request.writeUint8(status);
  };
}

function checkFixedPart({ op_type, mac }: Session, room: number): void {
  const sourceLength = field(AT.src_data_len);
  const targetLength = field(AT.dst_data_len);
  if (field(AT.op_type) !== op_type) throw P.invalid(`operation type ${field(AT.op_type)} is not its session's`);
  if (field(AT.iv_len) !== BLOCK_SIZE) throw P.invalid(`an IV has ${BLOCK_SIZE} bytes, not ${field(AT.iv_len)}`);
  if (sourceLength > MAX_DATA_BYTES) throw P.invalid(`${sourceLength} bytes are over the limit of ${MAX_DATA_BYTES}`);
  if (mac && field(AT.aad_len) !== 0) throw P.unsupported("additional authenticated data");
  if (mac && field(AT.hash_result_len) !== mac.length) {
    throw P.invalid(`its session's digest has ${mac.length} bytes, not ${field(AT.hash_result_len)}`);
  }
  if (targetLength < sourceLength || targetLength + (mac?.length ?? 0) > room) {
    throw P.invalid(`${sourceLength} bytes do not fit in ${targetLength}, or those in ${room}`);
  }
}

function run({ mode, cipher, mac }: Session, input: Chain, output: Chain): void {
  const data = (workspace ??= new Uint8Array(MAX_DATA_BYTES)).subarray(0, field(AT.src_data_len));
  const toCipher = mac ? partOf(data, field(AT.cipher_start_src_offset), field(AT.len_to_cipher)) : data;
  const toHash = mac ? partOf(data, field(AT.hash_start_src_offset), field(AT.len_to_hash)) : data;
  if (!mode.accepts(toCipher.length)) throw P.invalid(`${mode.name} cannot take ${toCipher.length} bytes`);
  try {
    input.readInto(iv);
    input.readInto(data);
    if (mac?.order === "hash then cipher") mac.hmac.run(toHash, digest);
    if (toCipher.length > 0) cipher.run(iv, toCipher);
    if (mac?.order === "cipher then hash") mac.hmac.run(toHash, digest);
    output.write(data);
    output.writeOffset = field(AT.dst_data_len);
    if (mac) output.write(digest, 0, mac.length);
  } finally {
    data.fill(0);
  }
}

function partOf(data: Uint8Array, start: number, length: number): Uint8Array {
  if (start + length <= data.length) return data.subarray(start, start + length);
  throw P.invalid(`${length} bytes at ${start} leave a source of ${data.length}`);
}
