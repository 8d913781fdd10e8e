/**
 * What DEVICE_STATE carries. As a rule that is the device's own state and nothing else. If queues have kept requests,
 * those go in front: a `Header`, then a `Request` for each, followed by its `Piece`s and its recorded descriptors.
 */
import { concat } from "../protocol/codec.ts";
import type { KeptRequest } from "../queue/request_pool.ts";
import { bytes, le16, le32, le64, struct, u8 } from "../struct.ts";

const MAGIC = new TextEncoder().encode("vhostkit.kept\0\0\0");
const VERSION = 1;

const Header = struct({ magic: bytes(MAGIC.length), version: le32, count: le32 });
const Request = struct({
  ...{ queue: u8, done: u8, id: le16, slots: le16, pieces: le16 },
  ...{ readable: le32, usedLength: le32, descriptorBytes: le32 },
});
const Piece = struct({ address: le64, length: le32 });

export interface MigrationState {
  /** By the index of their queue, the oldest first. */
  readonly kept: readonly (readonly KeptRequest[] | undefined)[];
  readonly device: Uint8Array;
}

export function encodeState({ kept, device }: MigrationState): Uint8Array {
  const requests = kept.flatMap((list = [], queue) =>
    list.map(({ id, slots, readable, usedLength, spans, descriptors }) => {
      const done = Number(usedLength !== undefined);
      const head = Request.encode({
        queue,
        done,
        id,
        slots,
        pieces: spans.length,
        readable,
        usedLength,
        descriptorBytes: descriptors.length,
      });
      return concat([head, ...spans.map(Piece.encode), descriptors]);
    })
  );
  if (requests.length === 0 && !startsWithMagic(device)) return device;
  return concat([Header.encode({ magic: MAGIC, version: VERSION, count: requests.length }), ...requests, device]);
}

/** `most` is how many requests the device's rings can hold. */
export function decodeState(state: Uint8Array, most: number): MigrationState {
  if (!startsWithMagic(state)) return { kept: [], device: state };
  const { version, count } = Header.decode(state);
  if (version !== VERSION) throw new RangeError(`the state has version ${version}, and only ${VERSION} is known`);
  if (count > most) throw new RangeError(`the state has ${count} requests, and the rings hold only ${most}`);
  const kept: KeptRequest[][] = [];
  let at = Header.size;
  for (let i = 0; i < count; i++) {
    const { queue, done, id, slots, pieces, readable, usedLength, descriptorBytes } = Request.decode(state, at);
    at += Request.size;
    const spans = Array.from({ length: pieces }, (_, piece) => {
      const { address, length } = Piece.decode(state, at + piece * Piece.size);
      return { address: Number(address), length };
    });
    at += pieces * Piece.size;
    const descriptors = state.slice(at, at += descriptorBytes);
    if (at > state.length) throw new RangeError("the state ends inside a request");
    (kept[queue] ??= []).push({ id, slots, readable, usedLength: done ? usedLength : undefined, spans, descriptors });
  }
  return { kept, device: state.subarray(at) };
}

function startsWithMagic(state: Uint8Array): boolean {
  return MAGIC.every((byte, i) => state[i] === byte);
}
