/** virtio 1.4, 5.10 Socket Device. */

export const VIRTIO_VSOCK_F_STREAM = 1n << 0n;
export const VIRTIO_VSOCK_F_SEQPACKET = 1n << 1n;
export const VIRTIO_VSOCK_F_NO_IMPLIED_STREAM = 1n << 2n;

export const RX_QUEUE = 0;
export const TX_QUEUE = 1;
export const HOST_CID = 2;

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

/** Flags of a SEQPACKET data packet: it ends a message, and also a record. Together they are called a boundary. */
export const SEQ_EOM = 1;
export const SEQ_EOR = 2;

export const HEADER_SIZE = 44;
/** The most that Linux puts in a packet or takes from one. */
export const MAX_PAYLOAD = 0x10000;

/** A copy of a packet's header. One object is used for packet after packet. */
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
    this.srcCid = view.getUint32(0, true) + view.getUint32(4, true) * 2 ** 32;
    this.dstCid = view.getUint32(8, true) + view.getUint32(12, true) * 2 ** 32;
    this.srcPort = view.getUint32(16, true);
    this.dstPort = view.getUint32(20, true);
    this.len = view.getUint32(24, true);
    this.type = view.getUint16(28, true);
    this.op = view.getUint16(30, true);
    this.flags = view.getUint32(32, true);
    this.bufAlloc = view.getUint32(36, true);
    this.fwdCnt = view.getInt32(40, true);
  }

  encode(view: DataView): void {
    view.setUint32(0, this.srcCid, true);
    view.setUint32(4, this.srcCid / 2 ** 32, true);
    view.setUint32(8, this.dstCid, true);
    view.setUint32(12, this.dstCid / 2 ** 32, true);
    view.setUint32(16, this.srcPort, true);
    view.setUint32(20, this.dstPort, true);
    view.setUint32(24, this.len, true);
    view.setUint16(28, this.type, true);
    view.setUint16(30, this.op, true);
    view.setUint32(32, this.flags, true);
    view.setUint32(36, this.bufAlloc, true);
    view.setInt32(40, this.fwdCnt, true);
  }
}

/** How much more may be sent. A receiver can shrink its buffer below what is in flight. */
export function creditLeft(bufAlloc: number, sent: number, fwdCnt: number): number {
  return Math.max(0, bufAlloc - ((sent - fwdCnt) >>> 0));
}
