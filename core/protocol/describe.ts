/** Messages as text, for traces. */
import { hex } from "../errors.ts";
import { type BitNames, FEATURE_NAMES, nameBits, PROTOCOL_FEATURE_NAMES } from "./features.ts";
import { VHOST_USER_NEED_REPLY, VHOST_USER_REPLY } from "./header.ts";
import { opaque, u64 } from "./payloads.ts";
import { nameOf, type RequestTable } from "./requests.ts";

const BIT_NAMES: Record<string, BitNames | undefined> = {
  GET_FEATURES: FEATURE_NAMES,
  SET_FEATURES: FEATURE_NAMES,
  GET_PROTOCOL_FEATURES: PROTOCOL_FEATURE_NAMES,
  SET_PROTOCOL_FEATURES: PROTOCOL_FEATURE_NAMES,
};

/** A message that was received or is about to be sent. */
export interface Envelope {
  readonly request: number;
  readonly flags: number;
  readonly payload: Uint8Array;
  readonly fds: readonly unknown[];
}

/** Formats a message as one line. For an opaque payload it shows only the size, because the bytes may hold a key. */
export function describe(table: RequestTable, { request, flags, payload, fds }: Envelope): string {
  const name = nameOf(table, request);
  const words = [name];
  let codec = table[name]?.payload;
  if (flags & VHOST_USER_REPLY) {
    const isAck = name in table && !table[name].reply && payload.length === 8;
    words.push(isAck ? "ack" : "reply");
    codec = isAck ? u64 : table[name]?.reply ?? codec;
  }
  if (payload.length > 0) {
    try {
      if (codec === undefined || codec === opaque) words.push(`(${payload.length} bytes)`);
      else words.push(show(codec.decode(payload), words[1] === "ack" ? undefined : BIT_NAMES[name]));
    } catch {
      words.push(`(${payload.length} bytes)`);
    }
  }
  if (fds.length > 0) words.push(`+${fds.length} fd${fds.length > 1 ? "s" : ""}`);
  if (flags & VHOST_USER_NEED_REPLY) words.push("need-reply");
  return words.join(" ");
}

function show(value: unknown, names?: BitNames): string {
  if (typeof value === "bigint") return names ? `${hex(value)} [${nameBits(value, names).join(", ")}]` : hex(value);
  if (value instanceof Uint8Array) return value.toHex();
  if (Array.isArray(value)) return value.map((item) => `{${show(item)}}`).join(" ");
  if (typeof value !== "object" || value === null) return String(value);
  return Object.entries(value).map(([key, field]) => `${key}=${show(field)}`).join(" ");
}
