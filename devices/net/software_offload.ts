/** Checksums and TCP segmentation, for a receiver that lacks them. They work on a copy, which the sender cannot change. */
import { OFFLOAD_CSUM, OFFLOAD_TSO4 } from "./features.ts";
import { isTagType, MAX_BODY, PortFrame, TAG_SIZE, TCP_HEADER } from "./frame.ts";

export const ETHERTYPE_IPV4 = 0x0800;
export const ETHERTYPE_IPV6 = 0x86dd;
export const IPV4_HEADER = 20;
export const IPV6_HEADER = 40;
export const IPPROTO_TCP = 6;
const TCP_CHECKSUM = 16;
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

/** Never 0, which would mean "no checksum" to UDP, and is the same number to everyone else. */
function checksumOf(total: number): number {
  return 0xffff - total % 0xffff;
}

/** Turns one frame with offloads into plain ones. There is one of these at work at a time, as they share buffers. */
export class Finisher {
  /** How many plain frames there are. */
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
    while (isTagType(type) && ip < tcp) type = originalView.getUint16((ip += TAG_SIZE) - 2);
    this.#ipStart = ip;
    const fits = offloads & OFFLOAD_TSO4
      ? type === ETHERTYPE_IPV4 && tcp >= ip + IPV4_HEADER && tcp === ip + (original[ip] & 0xf) * 4
        && original[ip + 9] === IPPROTO_TCP && bodyLength - ip <= 0xffff
      : type === ETHERTYPE_IPV6 && tcp >= ip + IPV6_HEADER;
    const payload = this.#payloadStart = tcp + (original[tcp + 12] >> 4) * 4;
    this.count = Math.max(1, Math.ceil((bodyLength - payload) / segmentSize));
    return fits && payload >= tcp + TCP_HEADER && payload <= bodyLength;
  }

  /** The plain frame with this index. It lasts until the next call. */
  frameAt(index: number): PortFrame {
    const { offloads, bodyLength, checksumStart, checksumOffset } = this.#frame;
    if (offloads !== OFFLOAD_CSUM) return this.#segment(index);
    // The sender has put the sum of the pseudo-header where the checksum goes.
    originalView.setUint16(checksumStart + checksumOffset, checksumOf(sum(originalView, checksumStart, bodyLength)));
    return plain(original, bodyLength);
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
      view.setUint16(ip + 2, end - ip);
      view.setUint16(ip + 4, view.getUint16(ip + 4) + index);
      view.setUint16(ip + 10, 0);
      view.setUint16(ip + 10, checksumOf(sum(view, ip, tcp)) % 0xffff);
      addresses = sum(view, ip + 12, ip + IPV4_HEADER);
    } else {
      view.setUint16(ip + 4, end - ip - IPV6_HEADER);
      addresses = sum(view, ip + 8, ip + IPV6_HEADER);
    }
    view.setUint32(tcp + 4, view.getUint32(tcp + 4) + from - payload);
    if (index > 0) segmentBytes[tcp + 13] &= ~TCP_CWR;
    if (index < this.count - 1) segmentBytes[tcp + 13] &= ~TCP_FIN_PSH;
    view.setUint16(tcp + TCP_CHECKSUM, 0);
    view.setUint16(tcp + TCP_CHECKSUM, checksumOf(addresses + IPPROTO_TCP + end - tcp + sum(view, tcp, end)) % 0xffff);
    return plain(segmentBytes, end);
  }
}

function plain(body: Uint8Array, length: number): PortFrame {
  output.setBytes(body, 0);
  output.bodyLength = length;
  output.packetSize = length - output.innerTagBytes;
  return output;
}
