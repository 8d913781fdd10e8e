/** The threads that forwarding may take. Unix sockets stand in for AF_VSOCK. */
import assert from "node:assert/strict";
import { VsockMessageSocket } from "../../../devices/vsock/message_sockets.ts";
import { SOCK_SEQPACKET, socketPair, unreadBytes } from "../../../ffi/libc/socket.ts";
import { test, until } from "../../support/mod.ts";

test("a guest has 4 sends under way and the process 16, and the others are told when to try again", async () => {
  using stack = new DisposableStack();
  let told = 0;
  const peers = Array.from({ length: 5 }, () => {
    const guest = { bufferSize: 64, report: assert.fail };
    return Array.from({ length: 5 }, () => {
      const [ours, peer] = socketPair(SOCK_SEQPACKET);
      const socket = stack.adopt(new VsockMessageSocket(ours, guest), (socket) => socket.close());
      socket.listener = () => told++;
      socket.send(Uint8Array.of(1), 0);
      return stack.use(peer);
    });
  });
  await until(() => told === 25);
  assert.deepEqual(peers.map((own) => own.filter(unreadBytes).length), [4, 4, 4, 4, 0]);
});
