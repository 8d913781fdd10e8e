/**
 * Checksums and TCP segmentation, for a receiver that lacks those offloads. The work is done on a copy of the frame, which
 * the sender cannot change.
 */
import { OFFLOAD_CSUM, OFFLOAD_TSO4 } from "./features.ts";
import { isTagType, MAX_BODY, PortFrame } from "./frame.ts";
import {
  ETHERTYPE_IPV4,
  ETHERTYPE_IPV6,
  IPPROTO_TCP,
  Ipv4Header,
  Ipv6Header,
  TcpHeader,
  VlanHeader,
} from "./headers.ts";

const TAG_SIZE = VlanHeader.size;
const TAG_TYPE = VlanHeader.offsets.type;
const IPV4_HEADER = Ipv4Header.size;
const {
  version_ihl: IPV4_IHL,
  total_length: IPV4_LENGTH,
  identification: IPV4_ID,
  protocol: IPV4_PROTOCOL,
  header_checksum: IPV4_CHECKSUM,
  source: IPV4_SOURCE,
} = Ipv4Header.offsets;
const IPV6_HEADER = Ipv6Header.size;
const { payload_length: IPV6_LENGTH, source: IPV6_SOURCE } = Ipv6Header.offsets;
const TCP_HEADER = TcpHeader.size;
const { sequence_number: TCP_SEQUENCE, data_offset: TCP_DATA_OFFSET, flags: TCP_FLAGS, checksum: TCP_CHECKSUM } =
  TcpHeader.offsets;
const TCP_FIN_PSH = 0x09;
const TCP_CWR = 0x80;

const original = new Uint8Array(MAX_BODY);
const originalView = new DataView(original.buffer);
const segmentBytes = new Uint8Array(MAX_BODY);
const segmentView = new DataView(segmentBytes.buffer);
const output = new PortFrame();

/** The one's complement sum of 16-bit words (RFC 1071), not yet folded. */
function sum(view: DataView, start: number, end: number): number {
  let total = 0;
  for (; start + 4 <= end; start += 4) total += view.getUint32(start);
  for (let shift = 24; start < end; shift -= 8) total += view.getUint8(start++) * 2 ** shift;
  return total;
}

/** The result is 0xffff in place of 0. The two are equal in one's complement, but to UDP 0 means "no checksum". */
function checksumOf(total: number): number {
  return 0xffff - total % 0xffff;
}

/** Turns one frame with offloads into plain frames, which need none. It uses this module's buffers, one frame at a time. */
export class SoftwareOffload {
  /** How many plain frames the loaded frame becomes. */
  count = 0;
  #frame!: PortFrame;
  #ipStart = 0;
  #payloadStart = 0;

  /** Returns `false` if the headers do not fit the offload that the frame asks for. */
  load(frame: PortFrame): boolean {
    this.#frame = frame;
    frame.readBody(original, 0, frame.bodyLength);
    frame.copyHeaderInto(output);
    this.count = 1;
    return frame.offloads === OFFLOAD_CSUM || this.#findHeaders(frame);
  }

  #findHeaders({ offloads, etherType, checksumStart: tcp, bodyLength, segmentSize }: PortFrame): boolean {
    let ip = 0;
    let type = etherType;
    for (; isTagType(type) && ip < tcp; ip += TAG_SIZE) type = originalView.getUint16(ip + TAG_TYPE);
    this.#ipStart = ip;
    const fits = offloads & OFFLOAD_TSO4
      ? type === ETHERTYPE_IPV4 && tcp >= ip + IPV4_HEADER && tcp === ip + (original[ip + IPV4_IHL] & 0xf) * 4
        && original[ip + IPV4_PROTOCOL] === IPPROTO_TCP && bodyLength - ip <= 0xffff
      : type === ETHERTYPE_IPV6 && tcp >= ip + IPV6_HEADER;
    const payload = this.#payloadStart = tcp + (original[tcp + TCP_DATA_OFFSET] >> 4) * 4;
    this.count = Math.max(1, Math.ceil((bodyLength - payload) / segmentSize));
    return fits && payload >= tcp + TCP_HEADER && payload <= bodyLength;
  }

  /** The plain frame with this index. It lasts until the next call. */
  frameAt(index: number): PortFrame {
    const { offloads, bodyLength, checksumStart, checksumOffset } = this.#frame;
    if (offloads !== OFFLOAD_CSUM) return this.#segment(index);
    // The sender has put the sum of the pseudo-header where the checksum goes.
    originalView.setUint16(checksumStart + checksumOffset, checksumOf(sum(originalView, checksumStart, bodyLength)));
    return plainFrame(original, bodyLength);
  }

  #segment(index: number): PortFrame {
    const { offloads, bodyLength, checksumStart: tcp, segmentSize } = this.#frame;
    const ip = this.#ipStart;
    const payload = this.#payloadStart;
    const view = segmentView;
    const from = payload + index * segmentSize;
    const end = payload + Math.min(segmentSize, bodyLength - from);
    segmentBytes.set(original.subarray(0, payload));
    segmentBytes.set(original.subarray(from, from + end - payload), payload);

    let addresses;
    if (offloads & OFFLOAD_TSO4) {
      view.setUint16(ip + IPV4_LENGTH, end - ip);
      view.setUint16(ip + IPV4_ID, view.getUint16(ip + IPV4_ID) + index);
      view.setUint16(ip + IPV4_CHECKSUM, 0);
      view.setUint16(ip + IPV4_CHECKSUM, checksumOf(sum(view, ip, tcp)) % 0xffff);
      addresses = sum(view, ip + IPV4_SOURCE, ip + IPV4_HEADER);
    } else {
      view.setUint16(ip + IPV6_LENGTH, end - ip - IPV6_HEADER);
      addresses = sum(view, ip + IPV6_SOURCE, ip + IPV6_HEADER);
    }
    view.setUint32(tcp + TCP_SEQUENCE, view.getUint32(tcp + TCP_SEQUENCE) + from - payload);
    if (index > 0) segmentBytes[tcp + TCP_FLAGS] &= ~TCP_CWR;
    if (index < this.count - 1) segmentBytes[tcp + TCP_FLAGS] &= ~TCP_FIN_PSH;
    view.setUint16(tcp + TCP_CHECKSUM, 0);
    view.setUint16(tcp + TCP_CHECKSUM, checksumOf(addresses + IPPROTO_TCP + end - tcp + sum(view, tcp, end)) % 0xffff);
    return plainFrame(segmentBytes, end);
  }
}

function plainFrame(body: Uint8Array, length: number): PortFrame {
  output.setBytes(body, 0);
  output.bodyLength = length;
  output.packetSize = length - output.innerTagBytes;
  return output;
}
