/**
 * The device's state in a migration or snapshot. The host's sockets cannot move, so it only names the connections that
 * the guest believes in, for the back end that loads it to reset.
 *
 * Version 1 is le32 version, le32 guest CID, le32 host port counter, and then the header of an RST for each connection.
 */
import type { FlowAddress } from "./flow.ts";
import { Header, HEADER_SIZE, OP_RST } from "./packet.ts";

const VERSION = 1;
const PREFIX_SIZE = 12;

export interface SavedState {
  readonly cid: number;
  /** Keeps the host's new connections off the addresses of old ones, whose packets may still be on the ring. */
  readonly nextHostPort: number;
  readonly connections: readonly FlowAddress[];
}

export function encodeState({ cid, nextHostPort, connections }: SavedState): Uint8Array {
  const bytes = new Uint8Array(PREFIX_SIZE + connections.length * HEADER_SIZE);
  const view = new DataView(bytes.buffer);
  view.setUint32(0, VERSION, true);
  view.setUint32(4, cid, true);
  view.setUint32(8, nextHostPort, true);
  connections.forEach(({ guestPort, peerCid, peerPort, type }, i) => {
    const fields = { srcCid: peerCid, srcPort: peerPort, dstCid: cid, dstPort: guestPort, type, op: OP_RST };
    Object.assign(new Header(), fields).encode(new DataView(bytes.buffer, PREFIX_SIZE + i * HEADER_SIZE));
  });
  return bytes;
}

export function decodeState({ buffer, byteOffset, length }: Uint8Array): SavedState {
  const view = new DataView(buffer, byteOffset, length);
  const version = length >= 4 ? view.getUint32(0, true) : VERSION;
  if (version !== VERSION) {
    throw new RangeError(`Cannot load a vsock state of version ${version}: this back end reads version ${VERSION}`);
  }
  if (length < PREFIX_SIZE || (length - PREFIX_SIZE) % HEADER_SIZE !== 0) {
    throw new RangeError(`Cannot load a vsock state of ${length} bytes: it is cut short`);
  }
  const header = new Header();
  const connections = Array.from({ length: (length - PREFIX_SIZE) / HEADER_SIZE }, (_, i) => {
    header.decode(new DataView(buffer, byteOffset + PREFIX_SIZE + i * HEADER_SIZE));
    return { guestPort: header.dstPort, peerCid: header.srcCid, peerPort: header.srcPort, type: header.type };
  });
  return { cid: view.getUint32(4, true), nextHostPort: view.getUint32(8, true), connections };
}
