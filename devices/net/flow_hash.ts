import type { PortFrame } from "./frame.ts";
import { ETHERTYPE_IPV4, ETHERTYPE_IPV6, IPPROTO_TCP, IPV4_HEADER, IPV6_HEADER } from "./software_offload.ts";

const IPPROTO_UDP = 17;
const IPV4_FRAGMENT_MASK = 0x3fff;
const MULTIPLIER = 0x9e3779b1;

/** The longest IPv4 header, and two ports. */
const start = new Uint8Array(64);
const view = new DataView(start.buffer);

/**
 * 32 bits that are the same for all frames of one TCP or UDP flow, or 0 for a frame that is not IP. With `ofReplies`, it
 * is the hash of the frames that go the other way.
 */
export function flowHash(frame: PortFrame, ofReplies: boolean): number {
  const length = Math.min(frame.bodyLength, start.length);
  const ipv4 = frame.etherType === ETHERTYPE_IPV4;
  const addressesEnd = ipv4 ? IPV4_HEADER : IPV6_HEADER;
  if ((!ipv4 && frame.etherType !== ETHERTYPE_IPV6) || length < addressesEnd) return 0;
  frame.readBody(start, 0, length);

  const addressSize = ipv4 ? 4 : 16;
  let source = 0;
  let destination = 0;
  for (let at = addressesEnd - addressSize; at < addressesEnd; at += 4) {
    source = mix(source, view.getInt32(at - addressSize));
    destination = mix(destination, view.getInt32(at));
  }
  const protocol = start[ipv4 ? 9 : 6];
  const ports = ipv4 ? (start[0] & 0xf) * 4 : IPV6_HEADER;
  const fragment = ipv4 && view.getUint16(6) & IPV4_FRAGMENT_MASK;
  const hasPorts = (protocol === IPPROTO_TCP || protocol === IPPROTO_UDP) && !fragment && ports + 4 <= length;
  if (hasPorts) {
    source = mix(source, view.getUint16(ports));
    destination = mix(destination, view.getUint16(ports + 2));
  }
  const hash = ofReplies ? mix(mix(protocol, destination), source) : mix(mix(protocol, source), destination);
  // A product's low bits depend only on the factors' low bits, and Linux gives its clients only even ports.
  const mixed = Math.imul(hash ^ hash >>> 16, MULTIPLIER);
  return mixed ^ mixed >>> 16;
}

function mix(hash: number, word: number): number {
  return Math.imul(hash ^ hash >>> 15 ^ word, MULTIPLIER);
}
