import type { Chain } from "../../mod.ts";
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
  /** Keeps the frame past the callback that brought it. That keeps its sender waiting too, so be brief. */
  retain(): void;
  /** Undoes one `retain`. */
  release(): void;
}

export const ETHERNET_HEADER = 14;
export const TAG_SIZE = 4;
export const NO_TAG = -1;
export const ETHERTYPE_VLAN = 0x8100;
/** The most that follows the Ethernet header: the longest IPv6 packet. */
export const MAX_BODY = 65535 + 40;
export const TCP_HEADER = 20;

/** `struct virtio_net_hdr` (virtio 1.4, 5.1.9 Device Operation). A legacy one lacks `num_buffers`. */
export const NET_HEADER = 12;
export const LEGACY_NET_HEADER = 10;
export const NUM_BUFFERS = 10;
/** Everything that comes before a body. */
export const MAX_HEAD = NET_HEADER + ETHERNET_HEADER + TAG_SIZE;
const VIRTIO_NET_HDR_F_NEEDS_CSUM = 1;
const VIRTIO_NET_HDR_GSO_TCPV4 = 1;
const VIRTIO_NET_HDR_GSO_TCPV6 = 4;
const VIRTIO_NET_HDR_GSO_ECN = 0x80;

const NOTHING = new Uint8Array();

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
  /** What a receiver must be able to do to take it as it is. */
  offloads = 0;
  checksumStart = 0;
  checksumOffset = 0;
  segmentSize = 0;
  /** A hint at where the payload starts, or 0. */
  headersLength = 0;

  /** The body is in `chain` or else in `buffer`, from `bodyStart` on. */
  chain: Chain | undefined;
  buffer: Uint8Array = NOTHING;
  bodyStart = 0;
  /** The body can still be read. */
  valid = false;
  /** Counts the uses of this object. */
  generation = 0;
  #holds = 0;
  readonly #onReleased: ((frame: PortFrame) => void) | undefined;

  constructor(onReleased?: (frame: PortFrame) => void) {
    this.#onReleased = onReleased;
  }

  get length(): number {
    return (this.tag === NO_TAG ? ETHERNET_HEADER : ETHERNET_HEADER + TAG_SIZE) + this.bodyLength;
  }

  get destination(): number {
    return (this.word0 >>> 0) * 0x10000 + (this.word1 >>> 16);
  }

  get source(): number {
    return (this.word1 & 0xffff) * 2 ** 32 + (this.word2 >>> 0);
  }

  /** Starts a use with one hold. */
  begin(): void {
    this.#holds = 1;
    this.valid = true;
    this.generation = this.generation + 1 | 0;
  }

  retain(): void {
    if (this.#holds === 0) throw new Deno.errors.BadResource("Cannot retain a frame that has been released");
    this.#holds++;
  }

  release(): void {
    if (this.#holds === 0 || --this.#holds > 0) return;
    this.#onReleased?.(this);
  }

  /** Reads a copy of the first bytes of `total`, which start with the virtio header. Returns what is wrong, if anything. */
  parse(head: DataView, total: number, { headerSize, offloads, mtu }: Format): keyof Drops | undefined {
    let at = headerSize + ETHERNET_HEADER;
    if (total < at) return "short";
    this.word0 = head.getInt32(headerSize);
    this.word1 = head.getInt32(headerSize + 4);
    this.word2 = head.getInt32(headerSize + 8);
    this.etherType = head.getUint16(at - 2);
    this.tag = NO_TAG;
    if (this.etherType === ETHERTYPE_VLAN) {
      if (total < (at += TAG_SIZE)) return "short";
      this.tag = head.getUint16(at - 4);
      this.etherType = head.getUint16(at - 2);
    }
    this.bodyStart = at;
    if (total - at > MAX_BODY) return "oversized";
    this.packetSize = this.bodyLength = total - at;
    this.offloads = 0;
    // A driver without offloads need not fill the header in.
    if (offloads !== 0 && head.getUint16(0) !== 0 && !this.#parseOffloads(head, at - headerSize, offloads)) {
      return "offload";
    }
    return this.packetSize > mtu ? "oversized" : undefined;
  }

  #parseOffloads(head: DataView, ethernetSize: number, allowed: number): boolean {
    const gsoType = head.getUint8(1);
    if (!(head.getUint8(0) & VIRTIO_NET_HDR_F_NEEDS_CSUM)) return gsoType === 0;
    this.checksumStart = head.getUint16(6, true) - ethernetSize;
    this.checksumOffset = head.getUint16(8, true);
    // A checksum inside the Ethernet header could forge a tag after the frame has been switched.
    if (this.checksumStart < 0 || this.checksumStart + this.checksumOffset + 2 > this.bodyLength) return false;
    // There must be room to add a tag.
    if (this.checksumStart > 0xffff - ETHERNET_HEADER - TAG_SIZE) return false;
    this.offloads = OFFLOAD_CSUM;
    if (gsoType === 0) return true;

    const protocol = gsoType & ~VIRTIO_NET_HDR_GSO_ECN;
    if (protocol !== VIRTIO_NET_HDR_GSO_TCPV4 && protocol !== VIRTIO_NET_HDR_GSO_TCPV6) return false;
    this.offloads |= (protocol === VIRTIO_NET_HDR_GSO_TCPV4 ? OFFLOAD_TSO4 : OFFLOAD_TSO6)
      | (gsoType === protocol ? 0 : OFFLOAD_ECN);
    this.headersLength = Math.max(0, head.getUint16(2, true) - ethernetSize);
    this.segmentSize = head.getUint16(4, true);
    this.packetSize = Math.min(this.bodyLength, this.checksumStart + TCP_HEADER + this.segmentSize);
    return !(this.offloads & ~allowed) && this.segmentSize > 0 && this.headersLength <= this.bodyLength
      && this.checksumStart + TCP_HEADER <= this.bodyLength;
  }

  /** Writes all that comes before the body, with one buffer as `num_buffers`. Returns its length. */
  writeHead(head: DataView, headerSize: number, stripTag: boolean): number {
    const tagged = this.tag !== NO_TAG && !stripTag;
    const end = headerSize + (tagged ? ETHERNET_HEADER + TAG_SIZE : ETHERNET_HEADER);
    head.setInt32(0, 0);
    head.setInt32(4, 0);
    head.setInt32(8, 1 << 16, true);
    if (this.offloads !== 0) this.#writeOffloads(head, end - headerSize);
    head.setInt32(headerSize, this.word0);
    head.setInt32(headerSize + 4, this.word1);
    head.setInt32(headerSize + 8, this.word2);
    if (tagged) head.setInt32(headerSize + 12, ETHERTYPE_VLAN << 16 | this.tag & 0xffff);
    head.setUint16(end - 2, this.etherType);
    return end;
  }

  #writeOffloads(head: DataView, ethernetSize: number): void {
    head.setUint8(0, VIRTIO_NET_HDR_F_NEEDS_CSUM);
    head.setUint16(6, ethernetSize + this.checksumStart, true);
    head.setUint16(8, this.checksumOffset, true);
    if (this.offloads === OFFLOAD_CSUM) return;
    const protocol = this.offloads & OFFLOAD_TSO4 ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6;
    head.setUint8(1, protocol | (this.offloads & OFFLOAD_ECN ? VIRTIO_NET_HDR_GSO_ECN : 0));
    head.setUint16(2, this.headersLength && Math.min(ethernetSize + this.headersLength, 0xffff), true);
    head.setUint16(4, this.segmentSize, true);
  }

  /** Writes `length` bytes of the body, from `offset` on, to a receiver's buffer. */
  copyBody(target: Chain, offset: number, length: number): void {
    const start = this.bodyStart + offset;
    if (this.chain === undefined) return target.write(this.buffer, start, start + length);
    this.chain.readOffset = start;
    this.chain.copyTo(target, length);
  }

  /** Copies the first `length` bytes of the body to `target` at `at`. */
  readBody(target: Uint8Array, at: number, length: number): void {
    if (this.chain === undefined) return target.set(this.buffer.subarray(this.bodyStart, this.bodyStart + length), at);
    this.chain.readOffset = this.bodyStart;
    this.chain.readInto(target, at, at + length);
  }

  bytes(): Uint8Array<ArrayBuffer> {
    if (!this.valid) {
      throw new Deno.errors.BadResource("Cannot read a frame that has been released, or whose sender is gone");
    }
    const whole = new Uint8Array(NET_HEADER + this.length);
    this.readBody(whole, this.writeHead(new DataView(whole.buffer), NET_HEADER, false), this.bodyLength);
    return whole.slice(NET_HEADER);
  }
}

/** A frame of a script's own, from its destination address to its last byte of payload. It does not copy `bytes`. */
export function createFrame(bytes: Uint8Array): Frame {
  const frame = new PortFrame();
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const fault = frame.parse(view, bytes.length, { headerSize: 0, offloads: 0, mtu: MAX_BODY });
  if (fault) throw new RangeError(`Cannot make a frame of ${bytes.length} bytes: it is ${fault}`);
  frame.buffer = bytes;
  frame.begin();
  return frame;
}
