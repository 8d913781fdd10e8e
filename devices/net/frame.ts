import type { Chain, DirectBuffers } from "../../mod.ts";
import type { Drops } from "./counters.ts";
import { OFFLOAD_CSUM, OFFLOAD_ECN, OFFLOAD_TSO4, OFFLOAD_TSO6 } from "./features.ts";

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

export const ETHERNET_HEADER = 14;
export const TAG_SIZE = 4;
export const NO_TAG = -1;
const ETHERTYPE_VLAN = 0x8100;
/** The types by which other equipment might know a tag. */
const ETHERTYPE_SERVICE_VLAN = 0x88a8;
const ETHERTYPE_OLD_SERVICE_VLAN = 0x9100;
/** The most that follows the Ethernet header: the longest IPv6 packet. */
export const MAX_BODY = 65535 + 40;
export const TCP_HEADER = 20;

/** `struct virtio_net_hdr` (virtio 1.4, 5.1.9 Device Operation). A legacy one lacks `num_buffers`. */
export const NET_HEADER = 12;
export const LEGACY_NET_HEADER = 10;
const GSO_TYPE = 1;
const HDR_LEN = 2;
const GSO_SIZE = 4;
const CSUM_START = 6;
const CSUM_OFFSET = 8;
export const NUM_BUFFERS = 10;
/** A `csum_offset` of 0 and a `num_buffers` of 1, read as one big-endian word. */
const ONE_BUFFER = 0x100;
/** Everything that comes before a body. */
export const MAX_HEAD = NET_HEADER + ETHERNET_HEADER + TAG_SIZE;
const VIRTIO_NET_HDR_F_NEEDS_CSUM = 1;
const VIRTIO_NET_HDR_GSO_TCPV4 = 1;
const VIRTIO_NET_HDR_GSO_TCPV6 = 4;
const VIRTIO_NET_HDR_GSO_ECN = 0x80;

const NOTHING = new Uint8Array();

export function isTagType(type: number): boolean {
  return type === ETHERTYPE_VLAN || type === ETHERTYPE_SERVICE_VLAN || type === ETHERTYPE_OLD_SERVICE_VLAN;
}

/** How frames look on one side of a port. */
export interface Format {
  headerSize: number;
  /** The offloads that may be used. */
  offloads: number;
  mtu: number;
}

/** A frame's offsets count from its body, which follows the EtherType. So adding or removing a tag moves none of them. */
export class PortFrame implements Frame {
  /** The 12 bytes of the two addresses, as big-endian words. */
  word0 = 0;
  word1 = 0;
  word2 = 0;
  tag = NO_TAG;
  etherType = 0;
  bodyLength = 0;
  /** The least MTU that carries it, once it is cut into segments. */
  packetSize = 0;
  /** How much of the body is tags that `packetSize` leaves out. It is kept up only for a frame with offloads. */
  innerTagBytes = 0;
  /** What a receiver must be able to do to take it as it is. */
  offloads = 0;
  checksumStart = 0;
  checksumOffset = 0;
  segmentSize = 0;
  /** A hint at where the payload starts, or 0. */
  headersLength = 0;

  /** Given to a frame when a port has sent only some of its segments, and shared by its copies. Otherwise 0. */
  cutId = 0;

  /** The body is in one of `direct`, or else in `chain`, or else in `#bytes`, from `bodyStart` on. */
  direct: DirectBuffers | undefined;
  directIndex = 0;
  #chain: Chain | undefined;
  #bytes: Uint8Array = NOTHING;
  bodyStart = 0;

  get length(): number {
    return this.headLength(0, false) + this.bodyLength;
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

  /** Reads the headers of `total` bytes at `start`, each field once. Returns what is wrong, if anything. */
  parse(view: DataView, start: number, total: number, format: Format): keyof Drops | undefined {
    const { headerSize } = format;
    let bodyStart = headerSize + ETHERNET_HEADER;
    if (total < bodyStart) return "short";
    const ethernet = start + headerSize;
    this.word0 = view.getInt32(ethernet);
    this.word1 = view.getInt32(ethernet + 4);
    this.word2 = view.getInt32(ethernet + 8);
    let etherType = view.getUint16(ethernet + 12);
    this.tag = NO_TAG;
    let innerTagBytes = 0;
    // No tag has a lower type, so one comparison settles it for IPv4.
    if (etherType >= ETHERTYPE_VLAN) {
      if (etherType === ETHERTYPE_VLAN) {
        if (total < (bodyStart += TAG_SIZE)) return "short";
        this.tag = view.getUint16(ethernet + 14);
        etherType = view.getUint16(ethernet + 16);
      } else if (etherType === ETHERTYPE_SERVICE_VLAN && total >= bodyStart + TAG_SIZE) {
        if (isTagType(view.getUint16(ethernet + 16))) innerTagBytes = TAG_SIZE;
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
    if (!(view.getUint8(start) & VIRTIO_NET_HDR_F_NEEDS_CSUM)) return gsoType === 0;
    this.checksumStart = view.getUint16(start + CSUM_START, true) - ethernetSize;
    this.checksumOffset = view.getUint16(start + CSUM_OFFSET, true);
    // A checksum inside the Ethernet header could forge a tag after the frame has been switched.
    if (this.checksumStart < 0 || this.checksumStart + this.checksumOffset + 2 > this.bodyLength) return false;
    // There must be room to add a tag.
    if (this.checksumStart > 0xffff - ETHERNET_HEADER - TAG_SIZE) return false;
    this.offloads = OFFLOAD_CSUM;
    this.cutId = 0;
    this.innerTagBytes = this.bodyLength - this.packetSize;
    if (gsoType === 0) return true;

    const protocol = gsoType & ~VIRTIO_NET_HDR_GSO_ECN;
    if (protocol !== VIRTIO_NET_HDR_GSO_TCPV4 && protocol !== VIRTIO_NET_HDR_GSO_TCPV6) return false;
    this.offloads |= (protocol === VIRTIO_NET_HDR_GSO_TCPV4 ? OFFLOAD_TSO4 : OFFLOAD_TSO6)
      | (gsoType === protocol ? 0 : OFFLOAD_ECN);
    this.headersLength = Math.max(0, view.getUint16(start + HDR_LEN, true) - ethernetSize);
    this.segmentSize = view.getUint16(start + GSO_SIZE, true);
    this.packetSize = Math.min(this.bodyLength, this.checksumStart + TCP_HEADER + this.segmentSize)
      - this.innerTagBytes;
    return !(this.offloads & ~allowed) && this.segmentSize > 0 && this.headersLength <= this.bodyLength
      && this.checksumStart + TCP_HEADER <= this.bodyLength;
  }

  /** How much comes before the body. */
  headLength(headerSize: number, stripTag: boolean): number {
    return headerSize + (this.tag === NO_TAG || stripTag ? ETHERNET_HEADER : ETHERNET_HEADER + TAG_SIZE);
  }

  /** Writes the `length` bytes that come before the body at `start`, with 1 as `num_buffers`. */
  writeHead(view: DataView, start: number, headerSize: number, length: number): void {
    const ethernet = start + headerSize;
    // A driver that reuses its buffers has this header there already. Leaving it spares both processors a cache miss.
    if (view.getInt32(start) !== 0 || view.getInt32(start + 4) !== 0 || view.getInt32(start + 8) !== ONE_BUFFER) {
      view.setInt32(start, 0);
      view.setInt32(start + 4, 0);
      view.setInt32(start + 8, ONE_BUFFER);
    }
    if (this.offloads !== 0) this.#writeOffloads(view, start, length - headerSize);
    view.setInt32(ethernet, this.word0);
    view.setInt32(ethernet + 4, this.word1);
    view.setInt32(ethernet + 8, this.word2);
    if (length > headerSize + ETHERNET_HEADER) view.setInt32(ethernet + 12, ETHERTYPE_VLAN << 16 | this.tag & 0xffff);
    view.setUint16(start + length - 2, this.etherType);
  }

  #writeOffloads(view: DataView, start: number, ethernetSize: number): void {
    view.setUint8(start, VIRTIO_NET_HDR_F_NEEDS_CSUM);
    view.setUint16(start + CSUM_START, ethernetSize + this.checksumStart, true);
    view.setUint16(start + CSUM_OFFSET, this.checksumOffset, true);
    if (this.offloads === OFFLOAD_CSUM) return;
    const protocol = this.offloads & OFFLOAD_TSO4 ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6;
    view.setUint8(start + GSO_TYPE, protocol | (this.offloads & OFFLOAD_ECN ? VIRTIO_NET_HDR_GSO_ECN : 0));
    view.setUint16(start + HDR_LEN, this.headersLength && Math.min(ethernetSize + this.headersLength, 0xffff), true);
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
    other.headersLength = this.headersLength;
    other.cutId = this.cutId;
    return other;
  }

  clone(): Frame {
    return this.copyInto(new PortFrame(), new Uint8Array(this.bodyLength), 0);
  }

  bytes(): Uint8Array<ArrayBuffer> {
    const headLength = this.headLength(NET_HEADER, false);
    const whole = new Uint8Array(headLength + this.bodyLength);
    this.writeHead(new DataView(whole.buffer), 0, NET_HEADER, headLength);
    this.readBody(whole, headLength, this.bodyLength);
    return whole.slice(NET_HEADER);
  }
}

/** A frame of a script's own, from its destination address to its last byte of payload. It does not copy `bytes`. */
export function createFrame(bytes: Uint8Array): Frame {
  const frame = new PortFrame();
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const fault = frame.parse(view, 0, bytes.length, { headerSize: 0, offloads: 0, mtu: MAX_BODY });
  if (fault) throw new RangeError(`Cannot make a frame of ${bytes.length} bytes: it is ${fault}`);
  frame.setBytes(bytes, frame.bodyStart);
  return frame;
}
