/**
 * The device's state in a migration or snapshot. The host's sockets cannot move, so the state only lists the guest's
 * connections, and the back end that loads it resets each of them.
 */
import { le32, struct } from "../../mod.ts";
import type { FlowAddress } from "./flow.ts";
import { Header, HEADER_SIZE, OP_RST } from "./packet.ts";

const VERSION = 1;
/** Every version starts with this. */
const Version = struct({ version: le32 });
/** In version 1, the `virtio_vsock_hdr` of an RST for each connection follows this. */
const Prefix = struct({ version: le32, guest_cid: le32, next_host_port: le32 });

export interface SavedState {
  readonly cid: number;
  /** Keeps the host's new connections off the addresses of old ones, whose packets may still be on the ring. */
  readonly nextHostPort: number;
  readonly connections: readonly FlowAddress[];
}

export function encodeState({ cid, nextHostPort, connections }: SavedState): Uint8Array {
  const bytes = new Uint8Array(Prefix.size + connections.length * HEADER_SIZE);
  bytes.set(Prefix.encode({ version: VERSION, guest_cid: cid, next_host_port: nextHostPort }));
  connections.forEach(({ guestPort, peerCid, peerPort, type }, i) => {
    const fields = { srcCid: peerCid, srcPort: peerPort, dstCid: cid, dstPort: guestPort, type, op: OP_RST };
    Object.assign(new Header(), fields).encode(new DataView(bytes.buffer, Prefix.size + i * HEADER_SIZE));
  });
  return bytes;
}

export function decodeState(bytes: Uint8Array): SavedState {
  const { buffer, byteOffset, length } = bytes;
  const version = length >= Version.size ? Version.decode(bytes).version : VERSION;
  if (version !== VERSION) {
    throw new RangeError(`Cannot load a vsock state of version ${version}: this back end reads version ${VERSION}`);
  }
  if (length < Prefix.size || (length - Prefix.size) % HEADER_SIZE !== 0) {
    throw new RangeError(`Cannot load a vsock state of ${length} bytes: it is cut short`);
  }
  const header = new Header();
  const connections = Array.from({ length: (length - Prefix.size) / HEADER_SIZE }, (_, i) => {
    header.decode(new DataView(buffer, byteOffset + Prefix.size + i * HEADER_SIZE));
    return { guestPort: header.dstPort, peerCid: header.srcCid, peerPort: header.srcPort, type: header.type };
  });
  const { guest_cid, next_host_port } = Prefix.decode(bytes);
  return { cid: guest_cid, nextHostPort: next_host_port, connections };
}
