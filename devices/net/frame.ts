/** Frames, and how their headers are read from a sender's buffer and written to a receiver's. */
import { type Chain, checkType, type DirectBuffers } from "../../mod.ts";
import type { Drops } from "./counters.ts";
import { OFFLOAD_CSUM, OFFLOAD_ECN, OFFLOAD_TSO4, OFFLOAD_TSO6 } from "./features.ts";
import { EthernetHeader, TcpHeader, VirtioNetHdr, VlanHeader } from "./headers.ts";

/**
 * An Ethernet frame. Its body stays in the sender's memory until a port is given it. Its Ethernet header is a copy, which
 * the sender cannot change after it has been looked at.
 */
export interface Frame {
  /** Its size in bytes, with its tag. A large TCP segment can have 64 KiB. */
  readonly length: number;
  /** The destination MAC address as a 48-bit number, such as `0x525400123456`. */
  readonly destination: number;
  /** The source MAC address as a 48-bit number. */
  readonly source: number;
  /** The control field of its outer 802.1Q tag, whose low 12 bits are the VLAN, or -1 if it has none. It may be set. */
  tag: number;
  /** The type that follows that tag. */
  readonly etherType: number;
  /** A copy of its bytes. If the sender left the checksum to the device, that is still missing. */
  bytes(): Uint8Array<ArrayBuffer>;
  /** A copy that lasts, with its offloads. */
  clone(): Frame;
}

// Sizes and offsets are constants of this module, so that the compiler folds them into the per-frame code.
export const NET_HEADER = VirtioNetHdr.size;
export const LEGACY_NET_HEADER = VirtioNetHdr.offsets.num_buffers;
const {
  flags: FLAGS,
  gso_type: GSO_TYPE,
  hdr_len: HDR_LEN,
  gso_size: GSO_SIZE,
  csum_start: CSUM_START,
  csum_offset: CSUM_OFFSET,
} = VirtioNetHdr.offsets;
const ETHERNET_HEADER = EthernetHeader.size;
const TAG_SIZE = VlanHeader.size;
const TCP_HEADER = TcpHeader.size;
/** These three count from the start of the Ethernet header. */
const TYPE = EthernetHeader.offsets.type;
const TAG_TCI = ETHERNET_HEADER + VlanHeader.offsets.tci;
const TAG_TYPE = ETHERNET_HEADER + VlanHeader.offsets.type;

/** The most that comes before a body: the virtio header, the Ethernet header and a tag. */
export const MAX_HEADERS = NET_HEADER + ETHERNET_HEADER + TAG_SIZE;
/** The longest body, which is an IPv6 header with the longest payload. */
export const MAX_BODY = 65535 + 40;
export const NO_TAG = -1;

const ETHERTYPE_VLAN = 0x8100;
/** Other equipment may treat these two types as tags as well. */
const ETHERTYPE_SERVICE_VLAN = 0x88a8;
const ETHERTYPE_OLD_SERVICE_VLAN = 0x9100;
/** The last 4 bytes of a virtio header whose `csum_offset` is 0 and whose `num_buffers` is 1, as a big-endian word. */
const PLAIN_HEADER_TAIL = 0x100;
const VIRTIO_NET_HDR_F_NEEDS_CSUM = 1;
const VIRTIO_NET_HDR_GSO_TCPV4 = 1;
const VIRTIO_NET_HDR_GSO_TCPV6 = 4;
const VIRTIO_NET_HDR_GSO_ECN = 0x80;

const NO_BYTES = new Uint8Array();
const scratchHeaders = new Uint8Array(MAX_HEADERS);
const scratchView = new DataView(scratchHeaders.buffer);

export function isTagType(type: number): boolean {
  return type === ETHERTYPE_VLAN || type === ETHERTYPE_SERVICE_VLAN || type === ETHERTYPE_OLD_SERVICE_VLAN;
}

/** What frames look like in one direction through a port. */
export interface Format {
  /** The size of the virtio header. */
  headerSize: number;
  /** The offloads that may be used. */
  offloads: number;
  mtu: number;
}

/**
 * The one implementation of {@link Frame}. Its body is what follows the Ethernet header and the outer 802.1Q tag. Its
 * offsets count from the start of the body, so adding or removing that tag changes none of them.
 */
export class PortFrame implements Frame {
  /** The destination and source addresses, as three big-endian 32-bit words, which are fast to copy and compare. */
  word0 = 0;
  word1 = 0;
  word2 = 0;
  tag = NO_TAG;
  etherType = 0;
  bodyLength = 0;
  /** The smallest MTU that the frame fits. For a large TCP segment, that is the size after segmentation. */
  packetSize = 0;
  /** How many bytes of the body are tags that `packetSize` leaves out. It is valid only if the frame has offloads. */
  innerTagBytes = 0;
  /** The offloads that a receiver needs in order to accept the frame unchanged. */
  offloads = 0;
  checksumStart = 0;
  checksumOffset = 0;
  segmentSize = 0;
  /** The sender's hint at where the TCP payload starts, or 0. */
  gsoHeaderLength = 0;

  /** Identifies the frame and its copies once a port has sent only some of its segments. Until then it is 0. */
  segmentationId = 0;

  /** The body starts at `bodyStart` in the first of these that is set: a buffer of `direct`, `#chain`, or `#bytes`. */
  direct: DirectBuffers | undefined;
  directIndex = 0;
  #chain: Chain | undefined;
  #bytes: Uint8Array = NO_BYTES;
  bodyStart = 0;

  get length(): number {
    return this.headersLength(0, false) + this.bodyLength;
  }

  get destination(): number {
    return (this.word0 >>> 0) * 0x10000 + (this.word1 >>> 16);
  }

  get source(): number {
    return (this.word1 & 0xffff) * 2 ** 32 + (this.word2 >>> 0);
  }

  setDirect(buffers: DirectBuffers, index: number): void {
    if (this.direct !== buffers) this.direct = buffers;
    this.directIndex = index;
  }

  setChain(chain: Chain): void {
    this.direct = undefined;
    this.#chain = chain;
  }

  setBytes(bytes: Uint8Array, bodyStart: number): void {
    this.direct = this.#chain = undefined;
    this.#bytes = bytes;
    this.bodyStart = bodyStart;
  }

  /** Reads the headers of the `total` bytes at `start`, each field only once. Returns why to drop the frame, if at all. */
  parse(view: DataView, start: number, total: number, format: Format): keyof Drops | undefined {
    const { headerSize } = format;
    let bodyStart = headerSize + ETHERNET_HEADER;
    if (total < bodyStart) return "short";
    const ethernet = start + headerSize;
    this.word0 = view.getInt32(ethernet);
    this.word1 = view.getInt32(ethernet + 4);
    this.word2 = view.getInt32(ethernet + 8);
    let etherType = view.getUint16(ethernet + TYPE);
    this.tag = NO_TAG;
    let innerTagBytes = 0;
    // Every tag's type is at least this, so an IPv4 frame costs only one comparison.
    if (etherType >= ETHERTYPE_VLAN) {
      if (etherType === ETHERTYPE_VLAN) {
        if (total < (bodyStart += TAG_SIZE)) return "short";
        this.tag = view.getUint16(ethernet + TAG_TCI);
        etherType = view.getUint16(ethernet + TAG_TYPE);
      } else if (etherType === ETHERTYPE_SERVICE_VLAN && total >= bodyStart + TAG_SIZE) {
        if (isTagType(view.getUint16(ethernet + TAG_TYPE))) innerTagBytes = TAG_SIZE;
      }
      if (isTagType(etherType)) innerTagBytes += TAG_SIZE;
    }
    if (total - bodyStart > MAX_BODY) return "oversized";
    this.etherType = etherType;
    this.bodyStart = bodyStart;
    this.bodyLength = total - bodyStart | 0;
    // A frame's first two tags do not count towards the MTU, even where they are part of its body.
    this.packetSize = this.bodyLength - innerTagBytes | 0;
    this.offloads = 0;
    // A driver without offloads need not fill the header in.
    if (format.offloads !== 0 && !this.#parseOffloads(view, start, bodyStart - headerSize, format.offloads)) {
      return "offload";
    }
    return this.packetSize > format.mtu ? "oversized" : undefined;
  }

  #parseOffloads(view: DataView, start: number, ethernetSize: number, allowed: number): boolean {
    const gsoType = view.getUint8(start + GSO_TYPE);
    if (!(view.getUint8(start + FLAGS) & VIRTIO_NET_HDR_F_NEEDS_CSUM)) return gsoType === 0;
    this.checksumStart = view.getUint16(start + CSUM_START, true) - ethernetSize;
    this.checksumOffset = view.getUint16(start + CSUM_OFFSET, true);
    // A checksum inside the Ethernet header could forge a tag after the frame has been switched.
    if (this.checksumStart < 0 || this.checksumStart + this.checksumOffset + 2 > this.bodyLength) return false;
    // `csum_start` must still fit in 16 bits after a tag is added.
    if (this.checksumStart > 0xffff - ETHERNET_HEADER - TAG_SIZE) return false;
    this.offloads = OFFLOAD_CSUM;
    this.segmentationId = 0;
    this.innerTagBytes = this.bodyLength - this.packetSize;
    if (gsoType === 0) return true;

    const protocol = gsoType & ~VIRTIO_NET_HDR_GSO_ECN;
    if (protocol !== VIRTIO_NET_HDR_GSO_TCPV4 && protocol !== VIRTIO_NET_HDR_GSO_TCPV6) return false;
    this.offloads |= (protocol === VIRTIO_NET_HDR_GSO_TCPV4 ? OFFLOAD_TSO4 : OFFLOAD_TSO6)
      | (gsoType === protocol ? 0 : OFFLOAD_ECN);
    this.gsoHeaderLength = Math.max(0, view.getUint16(start + HDR_LEN, true) - ethernetSize);
    this.segmentSize = view.getUint16(start + GSO_SIZE, true);
    this.packetSize = Math.min(this.bodyLength, this.checksumStart + TCP_HEADER + this.segmentSize)
      - this.innerTagBytes;
    return !(this.offloads & ~allowed) && this.segmentSize > 0 && this.gsoHeaderLength <= this.bodyLength
      && this.checksumStart + TCP_HEADER <= this.bodyLength;
  }

  /** How many bytes come before the body, with a virtio header of `headerSize` bytes. */
  headersLength(headerSize: number, stripTag: boolean): number {
    return headerSize + (this.tag === NO_TAG || stripTag ? ETHERNET_HEADER : ETHERNET_HEADER + TAG_SIZE);
  }

  /** Writes the headers, which have `length` bytes, at `start`. It sets `num_buffers` to 1. */
  writeHeaders(view: DataView, start: number, headerSize: number, length: number): void {
    const ethernet = start + headerSize;
    // The virtio header is handled as three words. A reused buffer often has the right ones already, and not writing
    // them again spares both processors a cache miss.
    if (
      view.getInt32(start) !== 0 || view.getInt32(start + 4) !== 0 || view.getInt32(start + 8) !== PLAIN_HEADER_TAIL
    ) {
      view.setInt32(start, 0);
      view.setInt32(start + 4, 0);
      view.setInt32(start + 8, PLAIN_HEADER_TAIL);
    }
    if (this.offloads !== 0) this.#writeOffloads(view, start, length - headerSize);
    view.setInt32(ethernet, this.word0);
    view.setInt32(ethernet + 4, this.word1);
    view.setInt32(ethernet + 8, this.word2);
    if (length > headerSize + ETHERNET_HEADER) view.setInt32(ethernet + TYPE, ETHERTYPE_VLAN << 16 | this.tag & 0xffff);
    view.setUint16(start + length - 2, this.etherType);
  }

  #writeOffloads(view: DataView, start: number, ethernetSize: number): void {
    view.setUint8(start + FLAGS, VIRTIO_NET_HDR_F_NEEDS_CSUM);
    view.setUint16(start + CSUM_START, ethernetSize + this.checksumStart, true);
    view.setUint16(start + CSUM_OFFSET, this.checksumOffset, true);
    if (this.offloads === OFFLOAD_CSUM) return;
    const protocol = this.offloads & OFFLOAD_TSO4 ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6;
    view.setUint8(start + GSO_TYPE, protocol | (this.offloads & OFFLOAD_ECN ? VIRTIO_NET_HDR_GSO_ECN : 0));
    view.setUint16(
      start + HDR_LEN,
      this.gsoHeaderLength && Math.min(ethernetSize + this.gsoHeaderLength, 0xffff),
      true,
    );
    view.setUint16(start + GSO_SIZE, this.segmentSize, true);
  }

  /** Writes `length` bytes of the body, from `offset` on, to a receiver's buffer. */
  copyBody(target: Chain, offset: number, length: number): void {
    const start = this.bodyStart + offset;
    if (this.direct) return this.direct.copyToChain(this.directIndex, start, target, length);
    if (!this.#chain) return target.write(this.#bytes, start, start + length);
    this.#chain.readOffset = start;
    this.#chain.copyTo(target, length);
  }

  /** Copies the first `length` bytes of the body to `target` at `at`. */
  readBody(target: Uint8Array, at: number, length: number): void {
    if (this.direct) return this.direct.readInto(this.directIndex, this.bodyStart, target, at, length);
    if (!this.#chain) return target.set(this.#bytes.subarray(this.bodyStart, this.bodyStart + length), at);
    this.#chain.readOffset = this.bodyStart;
    this.#chain.readInto(target, at, at + length);
  }

  /** Makes `other` a frame with the same Ethernet header. */
  copyHeaderInto(other: PortFrame): void {
    other.word0 = this.word0;
    other.word1 = this.word1;
    other.word2 = this.word2;
    other.tag = this.tag;
    other.etherType = this.etherType;
    other.innerTagBytes = this.innerTagBytes;
  }

  /** Makes `other` a copy whose body is in `bytes` at `at`. */
  copyInto(other: PortFrame, bytes: Uint8Array, at: number): PortFrame {
    this.readBody(bytes, at, this.bodyLength);
    this.copyHeaderInto(other);
    other.setBytes(bytes, at);
    other.bodyLength = this.bodyLength;
    other.packetSize = this.packetSize;
    other.offloads = this.offloads;
    other.checksumStart = this.checksumStart;
    other.checksumOffset = this.checksumOffset;
    other.segmentSize = this.segmentSize;
    other.gsoHeaderLength = this.gsoHeaderLength;
    other.segmentationId = this.segmentationId;
    return other;
  }

  clone(): Frame {
    return this.copyInto(new PortFrame(), new Uint8Array(this.bodyLength), 0);
  }

  bytes(): Uint8Array<ArrayBuffer> {
    const ethernetSize = this.headersLength(0, false);
    const copy = new Uint8Array(ethernetSize + this.bodyLength);
    this.writeHeaders(scratchView, 0, NET_HEADER, NET_HEADER + ethernetSize);
    copy.set(scratchHeaders.subarray(NET_HEADER, NET_HEADER + ethernetSize));
    this.readBody(copy, ethernetSize, this.bodyLength);
    return copy;
  }
}

/** Makes a frame from `bytes`, which run from the destination address to the end of the payload. They are not copied. */
export function createFrame(bytes: Uint8Array): Frame {
  checkType("make a frame", "bytes", bytes, ArrayBuffer.isView(bytes), "a Uint8Array");
  const frame = new PortFrame();
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const dropCause = frame.parse(view, 0, bytes.length, { headerSize: 0, offloads: 0, mtu: MAX_BODY });
  if (dropCause) throw new RangeError(`Cannot make a frame of ${bytes.length} bytes: it is ${dropCause}`);
  frame.setBytes(bytes, frame.bodyStart);
  return frame;
}
