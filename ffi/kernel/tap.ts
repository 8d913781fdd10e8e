import { check, SystemError } from "../libc/errno.ts";
import { type Fd, O_NONBLOCK } from "../libc/fd.ts";
import { O_RDWR, open } from "../libc/file.ts";
import { libc } from "../libc/libc.ts";
import { IFNAMSIZ, interfaceRequest } from "./interface.ts";

const IFF_TAP = 0x0002;
const IFF_NO_PI = 0x1000;
const IFF_VNET_HDR = 0x4000;
const TUNSETIFF = 0x400454ca;
const TUNSETOFFLOAD = 0x400454d0;
const TUNSETVNETHDRSZ = 0x400454d8;
const TUN_F_CSUM = 0x1n;
const TUN_F_TSO4 = 0x2n;
const TUN_F_TSO6 = 0x4n;
const TUN_F_TSO_ECN = 0x8n;
const OFFLOADS = TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO6 | TUN_F_TSO_ECN;

/** Attaches to a TAP interface, on which each frame has a virtio header of `headerSize` bytes and may use offloads. */
export function openTapFd(name: string, headerSize: number): Fd {
  const action = `use the TAP interface ${name}`;
  const request = interfaceRequest(name, action);
  new DataView(request.buffer).setUint16(IFNAMSIZ, IFF_TAP | IFF_NO_PI | IFF_VNET_HDR, true);
  using stack = new DisposableStack();
  try {
    const fd = stack.use(open("/dev/net/tun", O_RDWR | O_NONBLOCK));
    check(libc().ioctl(fd.raw, TUNSETIFF, request), action);
    check(libc().ioctl(fd.raw, TUNSETVNETHDRSZ, Int32Array.of(headerSize)), action);
    check(libc().ioctlValue(fd.raw, TUNSETOFFLOAD, OFFLOADS), action);
    stack.move();
    return fd;
  } catch (error) {
    if (SystemError.is(error, "EPERM")) error.message += `. Have root run: ip tuntap add ${name} mode tap user $USER`;
    else if (SystemError.is(error, "EINVAL")) error.message += ". It exists, but is not a TAP interface with one queue";
    throw error;
  }
}
