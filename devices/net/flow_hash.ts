import type { PortFrame } from "./frame.ts";
import { ETHERTYPE_IPV4, ETHERTYPE_IPV6, IPPROTO_TCP, IPPROTO_UDP, Ipv4Header, Ipv6Header, Ports } from "./headers.ts";

const IPV4_HEADER = Ipv4Header.size;
const { version_ihl: IPV4_IHL, flags_fragment_offset: IPV4_FRAGMENT, protocol: IPV4_PROTOCOL } = Ipv4Header.offsets;
const IPV4_ADDRESS_SIZE = IPV4_HEADER - Ipv4Header.offsets.destination;
const IPV6_HEADER = Ipv6Header.size;
const IPV6_NEXT_HEADER = Ipv6Header.offsets.next_header;
const IPV6_ADDRESS_SIZE = IPV6_HEADER - Ipv6Header.offsets.destination;
const PORTS_SIZE = Ports.size;
const { source: SOURCE_PORT, destination: DESTINATION_PORT } = Ports.offsets;
/** The flag "more fragments", and the fragment's offset. */
const IPV4_FRAGMENT_MASK = 0x3fff;
const MAX_IPV4_HEADER = 60;
const MULTIPLIER = 0x9e3779b1;

/** A copy of the start of the current packet. */
const packet = new Uint8Array(MAX_IPV4_HEADER + PORTS_SIZE);
const view = new DataView(packet.buffer);

/**
 * A 32-bit hash that is the same for all frames of one TCP or UDP flow, or 0 for a frame that is not IP. With `ofReplies`,
 * the result is the hash of the frames that go the other way.
 */
export function flowHash(frame: PortFrame, ofReplies: boolean): number {
  const length = Math.min(frame.bodyLength, packet.length);
  const ipv4 = frame.etherType === ETHERTYPE_IPV4;
  const addressesEnd = ipv4 ? IPV4_HEADER : IPV6_HEADER;
  if ((!ipv4 && frame.etherType !== ETHERTYPE_IPV6) || length < addressesEnd) return 0;
  frame.readBody(packet, 0, length);

  const addressSize = ipv4 ? IPV4_ADDRESS_SIZE : IPV6_ADDRESS_SIZE;
  let source = 0;
  let destination = 0;
  for (let at = addressesEnd - addressSize; at < addressesEnd; at += 4) {
    source = mix(source, view.getInt32(at - addressSize));
    destination = mix(destination, view.getInt32(at));
  }
  const protocol = packet[ipv4 ? IPV4_PROTOCOL : IPV6_NEXT_HEADER];
  const ports = ipv4 ? (packet[IPV4_IHL] & 0xf) * 4 : IPV6_HEADER;
  const fragment = ipv4 && view.getUint16(IPV4_FRAGMENT) & IPV4_FRAGMENT_MASK;
  const hasPorts = (protocol === IPPROTO_TCP || protocol === IPPROTO_UDP) && !fragment && ports + PORTS_SIZE <= length;
  if (hasPorts) {
    source = mix(source, view.getUint16(ports + SOURCE_PORT));
    destination = mix(destination, view.getUint16(ports + DESTINATION_PORT));
  }
  const hash = ofReplies ? mix(mix(protocol, destination), source) : mix(mix(protocol, source), destination);
  // Fold the high bits into the low ones, which choose the bucket. Otherwise those would vary too little, because a
  // product's low bits depend only on its factors' low bits, and Linux gives its clients only even ports.
  const mixed = Math.imul(hash ^ hash >>> 16, MULTIPLIER);
  return mixed ^ mixed >>> 16;
}

function mix(hash: number, word: number): number {
  return Math.imul(hash ^ hash >>> 15 ^ word, MULTIPLIER);
}
