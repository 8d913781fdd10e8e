/** sendmsg() and recvmsg(), which carry fds beside the bytes. */
import { checkReady } from "./errno.ts";
import { Fd } from "./fd.ts";
import { addressOf, libc } from "./libc.ts";
import { MSG_NOSIGNAL, SOL_SOCKET } from "./socket.ts";

/** The most fds in one message. Linux closes any further ones and sets MSG_CTRUNC. */
export const MAX_FDS = 32;
export const MSG_CTRUNC = 0x8;
const MSG_CMSG_CLOEXEC = 0x40000000;
const SCM_RIGHTS = 1;

// One reused block holds a `struct msghdr`, then its `struct iovec`, then its control data. These are offsets in it.
const MSG_IOV = 16;
const MSG_IOVLEN = 24;
const MSG_CONTROL = 32;
const MSG_CONTROLLEN = 40;
const MSG_FLAGS = 48;
const IOVEC = 56;
const IOV_LEN = IOVEC + 8;
const CONTROL = 72;
// Offsets in a `struct cmsghdr`, which starts with `cmsg_len`.
const CMSG_LEVEL = 8;
const CMSG_TYPE = 12;
const CMSG_HEADER_SIZE = 16;
const block = new Uint8Array(CONTROL + CMSG_HEADER_SIZE + 4 * MAX_FDS);
const fields = new DataView(block.buffer);

function prepare(bytes: Uint8Array, controlLength: number): void {
  const base = addressOf(block);
  fields.setBigUint64(MSG_IOV, base + BigInt(IOVEC), true);
  fields.setUint32(MSG_IOVLEN, 1, true);
  fields.setBigUint64(MSG_CONTROL, base + BigInt(CONTROL), true);
  fields.setUint32(MSG_CONTROLLEN, controlLength, true);
  fields.setBigUint64(IOVEC, addressOf(bytes), true);
  fields.setUint32(IOV_LEN, bytes.length, true);
}

/**
 * sendmsg(), on a non-blocking socket. Returns the count of bytes sent, or `undefined` if there is no room yet. The fds
 * are attached to the first byte.
 */
export function sendMessage(socket: Fd, bytes: Uint8Array, fds: readonly number[] = []): number | undefined {
  if (fds.length > MAX_FDS) throw new RangeError(`Cannot send ${fds.length} fds at once: the limit is ${MAX_FDS}`);
  const controlLength = fds.length && CMSG_HEADER_SIZE + 4 * fds.length;
  prepare(bytes, controlLength);
  fields.setBigUint64(CONTROL, BigInt(controlLength), true);
  fields.setInt32(CONTROL + CMSG_LEVEL, SOL_SOCKET, true);
  fields.setInt32(CONTROL + CMSG_TYPE, SCM_RIGHTS, true);
  fds.forEach((fd, i) => fields.setInt32(CONTROL + CMSG_HEADER_SIZE + 4 * i, fd, true));
  return checkReady(libc().sendmsg(socket.raw, block, MSG_NOSIGNAL), "send");
}

/** What {@link receiveMessage} got. */
export interface ReceivedMessage {
  /** The count of bytes, which is 0 at the end. */
  length: number;
  /** `msg_flags`. */
  flags: number;
  /** The caller owns them. */
  fds: Fd[];
}

/** recvmsg(), on a non-blocking socket. Returns `undefined` if nothing has arrived yet. */
export function receiveMessage(socket: Fd, into: Uint8Array, flags = 0): ReceivedMessage | undefined {
  prepare(into, block.length - CONTROL);
  const length = checkReady(libc().recvmsg(socket.raw, block, flags | MSG_CMSG_CLOEXEC), "receive");
  if (length === undefined) return undefined;
  const fds: Fd[] = [];
  const end = CONTROL + fields.getUint32(MSG_CONTROLLEN, true);
  for (let at = CONTROL, size = 0; at + CMSG_HEADER_SIZE <= end; at += (size + 7) & ~7) {
    size = fields.getUint32(at, true);
    if (fields.getInt32(at + CMSG_LEVEL, true) !== SOL_SOCKET || fields.getInt32(at + CMSG_TYPE, true) !== SCM_RIGHTS) {
      continue;
    }
    for (let i = CMSG_HEADER_SIZE; i < size; i += 4) fds.push(new Fd(fields.getInt32(at + i, true)));
  }
  return { length, flags: fields.getInt32(MSG_FLAGS, true), fds };
}
