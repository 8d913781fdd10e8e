/** The host side on the host's own AF_VSOCK. */
import { Listener } from "../../ffi/libc/listener.ts";
import { VMADDR_CID_ANY, vsockAddress } from "../../ffi/libc/socket.ts";
import { acceptClients, type HostSide, type HostSideContext, socketDialer } from "./host_sockets.ts";
import { TYPE_STREAM } from "./packet.ts";
import { StreamSocket } from "./socket_endpoint.ts";

/** The guest's connections go to the same port of `cid`. Streams to `listenPorts` go to the same port of the guest. */
export function forwardingHost(guest: HostSideContext, cid: number, listenPorts: readonly number[]): HostSide {
  using stack = new DisposableStack();
  for (const port of listenPorts) {
    const listener = Listener.bind(vsockAddress(VMADDR_CID_ANY, port));
    stack.use(
      acceptClients(listener, (fd) => guest.connect(new StreamSocket(fd, guest), port, TYPE_STREAM), guest.report),
    );
  }
  const listeners = stack.move();
  return {
    dial: socketDialer((port) => vsockAddress(cid, port), guest),
    [Symbol.dispose]: () => listeners.dispose(),
  };
}
