import { cString } from "../libc/libc.ts";

export const IFNAMSIZ = 16;
const IFREQ_SIZE = 40;

/** A `struct ifreq` for a network interface. Its value follows the name. `action` completes "Cannot …". */
export function interfaceRequest(name: string, action: string): Uint8Array<ArrayBuffer> {
  const bytes = cString(name);
  if (bytes.length > IFNAMSIZ || !/^[^\s/:%]+$/.test(name)) {
    throw new RangeError(`Cannot ${action}: a name has 1 to ${IFNAMSIZ - 1} bytes, and no space, "/", ":" or "%"`);
  }
  const request = new Uint8Array(IFREQ_SIZE);
  request.set(bytes);
  return request;
}
