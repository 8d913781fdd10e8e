/** virtio 1.4, 5.10 Socket Device. */
import { le16, le32, le64, struct } from "../../mod.ts";

export const VIRTIO_VSOCK_F_STREAM = 1n << 0n;
export const VIRTIO_VSOCK_F_SEQPACKET = 1n << 1n;
export const VIRTIO_VSOCK_F_NO_IMPLIED_STREAM = 1n << 2n;

export const RX_QUEUE = 0;
export const TX_QUEUE = 1;
export const HOST_CID = 2;

/** The types, operations and flags below have the specification's names, without `VIRTIO_VSOCK_`. */
export const TYPE_STREAM = 1;
export const TYPE_SEQPACKET = 2;

export const OP_REQUEST = 1;
export const OP_RESPONSE = 2;
export const OP_RST = 3;
export const OP_SHUTDOWN = 4;
export const OP_RW = 5;
export const OP_CREDIT_UPDATE = 6;
export const OP_CREDIT_REQUEST = 7;

/** Flags of a SHUTDOWN packet: what its sender will no longer do. */
export const SHUTDOWN_RECEIVE = 1;
export const SHUTDOWN_SEND = 2;
export const SHUTDOWN_BOTH = 3;

/** Flags of a SEQPACKET data packet: it ends a message, and perhaps a record too. The code calls them a boundary. */
export const SEQ_EOM = 1;
export const SEQ_EOR = 2;

export const virtio_vsock_config = struct({ guest_cid: le64 });

export const virtio_vsock_hdr = struct({
  src_cid: le64,
  dst_cid: le64,
  src_port: le32,
  dst_port: le32,
  len: le32,
  type: le16,
  op: le16,
  flags: le32,
  buf_alloc: le32,
  fwd_cnt: le32,
});

const { src_cid, dst_cid, src_port, dst_port, len, type, op, flags, buf_alloc, fwd_cnt } = virtio_vsock_hdr.offsets;

export const HEADER_SIZE = virtio_vsock_hdr.size;
/** The most that Linux puts in a packet or takes from one. */
export const MAX_PAYLOAD = 0x10000;

/** A {@link virtio_vsock_hdr} for the data path. One object is reused for many packets, and CIDs are numbers, not bigints. */
export class Header {
  srcCid = 0;
  dstCid = 0;
  srcPort = 0;
  dstPort = 0;
  len = 0;
  type = 0;
  op = 0;
  flags = 0;
  bufAlloc = 0;
  /** Like all credit counters here, a signed 32-bit number that wraps. */
  fwdCnt = 0;

  decode(view: DataView): void {
    this.srcCid = view.getUint32(src_cid, true) + view.getUint32(src_cid + 4, true) * 2 ** 32;
    this.dstCid = view.getUint32(dst_cid, true) + view.getUint32(dst_cid + 4, true) * 2 ** 32;
    this.srcPort = view.getUint32(src_port, true);
    this.dstPort = view.getUint32(dst_port, true);
    this.len = view.getUint32(len, true);
    this.type = view.getUint16(type, true);
    this.op = view.getUint16(op, true);
    this.flags = view.getUint32(flags, true);
    this.bufAlloc = view.getUint32(buf_alloc, true);
    this.fwdCnt = view.getInt32(fwd_cnt, true);
  }

  encode(view: DataView): void {
    view.setUint32(src_cid, this.srcCid, true);
    view.setUint32(src_cid + 4, this.srcCid / 2 ** 32, true);
    view.setUint32(dst_cid, this.dstCid, true);
    view.setUint32(dst_cid + 4, this.dstCid / 2 ** 32, true);
    view.setUint32(src_port, this.srcPort, true);
    view.setUint32(dst_port, this.dstPort, true);
    view.setUint32(len, this.len, true);
    view.setUint16(type, this.type, true);
    view.setUint16(op, this.op, true);
    view.setUint32(flags, this.flags, true);
    view.setUint32(buf_alloc, this.bufAlloc, true);
    view.setInt32(fwd_cnt, this.fwdCnt, true);
  }
}

/** How many more bytes may be sent. It is 0 if the receiver has shrunk its buffer below what is in flight. */
export function creditLeft(bufAlloc: number, sent: number, fwdCnt: number): number {
  return Math.max(0, bufAlloc - ((sent - fwdCnt) >>> 0));
}
