import { cString } from "../libc/libc.ts";

export const IFNAMSIZ = 16;
const IFREQ_SIZE = 40;

/**
 * A `struct ifreq` with the interface's name filled in. The request's argument goes at offset IFNAMSIZ. `action`
 * completes the error message "Cannot …".
 */
export function interfaceRequest(name: string, action: string): Uint8Array<ArrayBuffer> {
  const bytes = cString(name);
  if (bytes.length > IFNAMSIZ || !/^[^\s/:%]+$/.test(name)) {
    throw new RangeError(`Cannot ${action}: a name has 1 to ${IFNAMSIZ - 1} bytes, and no space, "/", ":" or "%"`);
  }
  const request = new Uint8Array(IFREQ_SIZE);
  request.set(bytes);
  return request;
}
