/** Frames, headers and checksums, written from the specifications with none of the product's code. */
import { pattern, u16 } from "../../../support/mod.ts";

export const BROADCAST = 0xffffffffffff;
/** The unicast address of host `n`. */
export const mac = (n) => 0x525400000000 + n;

export const be16 = (...values) => Uint8Array.from(values.flatMap((value) => [value >> 8, value]));
const be32 = (value) => be16(value >>> 16, value & 0xffff);
export const be48 = (value) => Uint8Array.fromHex(value.toString(16).padStart(12, "0"));

/** `cat`, at a speed that suits 64 KiB. */
export function join(...parts) {
  const whole = new Uint8Array(parts.reduce((sum, { length }) => sum + length, 0));
  parts.reduce((at, part) => (whole.set(part, at), at + part.length), 0);
  return whole;
}

/** A tag is the control field of an 802.1Q one, or `[type, control]`. */
export function ethernet({ to = BROADCAST, from = mac(1), tags = [], type = 0x88b5, size = 46, seed = 0, body } = {}) {
  const tagWords = tags.flatMap((tag) => Array.isArray(tag) ? tag : [0x8100, tag]);
  return join(be48(to), be48(from), be16(...tagWords, type), body ?? pattern(size, seed));
}

/** `count` frames that differ in their bodies. */
export const train = (count, options) => Array.from({ length: count }, (_, seed) => ethernet({ ...options, seed }));

export function netHeader({ flags = 0, gso = 0, headers = 0, mss = 0, start = 0, offset = 0, buffers = 0 } = {}) {
  return join(Uint8Array.of(flags, gso), u16(headers, mss, start, offset, buffers));
}

/** RFC 1071, before the complement. */
export function onesSum(bytes) {
  let sum = 0;
  for (let i = 0; i < bytes.length; i += 2) {
    sum += bytes[i] << 8 | (bytes[i + 1] ?? 0);
    sum = (sum & 0xffff) + (sum >> 16);
  }
  return sum;
}

/**
 * A TCP or UDP frame. With `partial`, its checksum is left to the device. `options` is the count of bytes of IPv4 options
 * or of an IPv6 extension header. Returns the bytes, and the fields of a virtio header that asks for the checksum.
 */
export function packet(
  {
    v6,
    udp,
    partial,
    payload = pattern(100),
    options = 0,
    id = 0xfffe,
    sequence = 0xfffffc00,
    flags = 0x10,
    port = 999,
    ...rest
  },
) {
  const protocol = udp ? 17 : 6;
  const timestamps = Uint8Array.of(1, 1, 8, 10, ...pattern(8));
  const segment = udp
    ? join(be16(port, 53, 8 + payload.length, 0), payload)
    : join(be16(port, 80), be32(sequence), be32(7), be16(0x8000 | flags, 512, 0, 0), timestamps, payload);
  const addresses = pattern(v6 ? 32 : 8, 190);
  const pseudo = join(addresses, be16(protocol, segment.length));
  const offset = udp ? 6 : 16;
  const checksum = ~onesSum(join(pseudo, segment)) & 0xffff || (udp ? 0xffff : 0);
  segment.set(be16(partial ? onesSum(pseudo) : checksum), offset);

  const extra = new Uint8Array(options);
  let ip;
  if (v6) {
    if (options) extra.set([protocol, options / 8 - 1]);
    ip = join(be16(0x6000, 0, options + segment.length, (options ? 60 : protocol) << 8 | 64), addresses, extra);
  } else {
    const length = 20 + options;
    ip = join(be16(0x4000 | length << 6, length + segment.length, id, 0x4000, 64 << 8 | protocol, 0), addresses, extra);
    ip.set(be16(~onesSum(ip) & 0xffff), 10);
  }
  const bytes = ethernet({ ...rest, type: v6 ? 0x86dd : 0x0800, body: join(ip, segment) });
  return { bytes, header: { flags: 1, start: bytes.length - segment.length, offset } };
}

/** A TCP segment for the device to cut. */
export function largeSegment({ mss = 1000, ecn, ...options }) {
  const { bytes, header } = packet({ ...options, partial: true });
  return {
    bytes,
    header: { ...header, gso: (options.v6 ? 4 : 1) | (ecn ? 0x80 : 0), headers: header.start + 32, mss },
  };
}

/** The frames that a sender without offloads would have sent in its place. */
export function segmentsOf({ mss = 1000, payload, flags = 0x10, ...options }) {
  const count = Math.max(1, Math.ceil(payload.length / mss));
  return Array.from({ length: count }, (_, i) =>
    packet({
      ...options,
      payload: payload.subarray(i * mss, (i + 1) * mss),
      id: 0xfffe + i & 0xffff,
      sequence: 0xfffffc00 + i * mss >>> 0,
      flags: flags & ~(i > 0 ? 0x80 : 0) & ~(i < count - 1 ? 0x09 : 0),
    }).bytes);
}
