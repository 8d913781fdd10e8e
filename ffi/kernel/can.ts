/** Raw SocketCAN sockets. */
import { check, SystemError } from "../libc/errno.ts";
import type { Fd } from "../libc/fd.ts";
import { libc } from "../libc/libc.ts";
import { setSocketOption, socket } from "../libc/socket.ts";
import { IFNAMSIZ, interfaceRequest } from "./interface.ts";

const AF_CAN = 29;
const SOCK_RAW = 3;
const CAN_RAW = 1;
const SOL_CAN_RAW = 101;
const CAN_RAW_ERR_FILTER = 2;
const CAN_RAW_RECV_OWN_MSGS = 4;
const CAN_RAW_FD_FRAMES = 5;
const SO_RCVBUF = 8;
const SIOCGIFMTU = 0x8921;
const SIOCGIFHWADDR = 0x8927;
const SIOCGIFINDEX = 0x8933;
const ARPHRD_CAN = 280;
/** The MTU of an interface that carries CAN FD. */
const CANFD_MTU = 72;
/** Linux lowers this to `net.core.rmem_max`. */
const RECEIVE_BUFFER_BYTES = 4 * 2 ** 20;
const HOW_TO_LIST = "Look for link/can in the output of: ip link";

/** Flags in the `can_id` of a frame. */
export const CAN_EFF_FLAG = 0x80000000;
export const CAN_RTR_FLAG = 0x40000000;
export const CAN_ERR_FLAG = 0x20000000;
export const CAN_ERR_BUSOFF = 0x40;
/** The flag of `recvmsg` for a frame that this socket sent, and that has now been on the bus. */
export const MSG_CONFIRM = 0x800;

/** Opens a socket on one interface. It also receives its own frames, and the error frame for bus-off. */
export function openCanSocket(name: string): { fd: Fd; supportsCanFd: boolean } {
  const action = `use the CAN interface ${name}`;
  const request = interfaceRequest(name, action);
  // Each ioctl leaves its result in the union that follows the name in struct ifreq.
  const result = () => new DataView(request.buffer).getInt32(IFNAMSIZ, true);
  using stack = new DisposableStack();
  try {
    const fd = stack.use(socket({ family: AF_CAN, name: `the CAN interface ${name}` }, SOCK_RAW, CAN_RAW));
    check(libc().ioctl(fd.raw, SIOCGIFHWADDR, request), action);
    // For another kind of interface bind() fails with ENODEV, as if there were none of that name.
    if ((result() & 0xffff) !== ARPHRD_CAN) {
      throw new Error(`Cannot ${action}: it is another kind of interface. ${HOW_TO_LIST}`);
    }
    check(libc().ioctl(fd.raw, SIOCGIFMTU, request), action);
    const supportsCanFd = result() >= CANFD_MTU;
    check(libc().ioctl(fd.raw, SIOCGIFINDEX, request), action);
    setSocketOption(fd.raw, CAN_RAW_FD_FRAMES, 1, SOL_CAN_RAW);
    setSocketOption(fd.raw, CAN_RAW_RECV_OWN_MSGS, 1, SOL_CAN_RAW);
    setSocketOption(fd.raw, CAN_RAW_ERR_FILTER, CAN_ERR_BUSOFF, SOL_CAN_RAW);
    setSocketOption(fd.raw, SO_RCVBUF, RECEIVE_BUFFER_BYTES);
    // struct sockaddr_can: can_family, can_ifindex, and addresses that a raw socket does not use.
    const address = Int32Array.of(AF_CAN, result(), 0, 0, 0, 0);
    check(libc().bind(fd.raw, address, address.byteLength), action);
    stack.move();
    return { fd, supportsCanFd };
  } catch (error) {
    if (SystemError.is(error, "EAFNOSUPPORT", "EPROTONOSUPPORT")) {
      error.message += ". This kernel has no SocketCAN: load the module can_raw, or use a virtual bus";
    } else if (SystemError.is(error, "ENODEV")) {
      error.message += `. ${HOW_TO_LIST}. Or make one with: ip link add ${name} up type vcan`;
    }
    throw error;
  }
}
