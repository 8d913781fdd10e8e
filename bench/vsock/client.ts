/** The two ways to reach the host program: as a guest through a back end, or straight through a Unix socket. */
import type { VsockGuest } from "../../devices/vsock/driver/mod.ts";
import { connectUnix } from "../../ffi/libc/socket.ts";
import { blocking, readSome, writeFully } from "./blocking.ts";
import { BLOCK_BYTES } from "./pattern.ts";

export interface Client {
  write(bytes: Uint8Array): Promise<void> | void;
  /** Sends the messages as fast as the route takes them. */
  writeEach(messages: readonly Uint8Array[]): Promise<void> | void;
  /** Hands on what arrives until `onData` returns true. */
  receive(onData: (bytes: Uint8Array) => boolean): Promise<void> | void;
  close(): Promise<void> | void;
}

export type Connect = (port: number) => Promise<Client>;

export function throughGuest(guest: VsockGuest): Connect {
  return async (port) => {
    const socket = await guest.connect(port);
    let fail: ((error: Error) => void) | undefined;
    socket.closed.then(() => fail?.(new Error("The connection ended early")));
    return {
      write: (bytes) => socket.write(bytes),
      async writeEach(messages) {
        for (const message of messages) {
          if (guest.wire.full) await guest.wire.nextCompletion();
          if (!socket.tryWrite(message)) await socket.write(message);
        }
      },
      receive: (onData) =>
        new Promise((resolve, reject) => {
          socket.onData = (bytes) => onData(bytes) && resolve();
          fail = reject;
        }),
      close() {
        fail = undefined;
        socket.shutdown();
        return socket.closed;
      },
    };
  };
}

const buffer = new Uint8Array(BLOCK_BYTES);

export function direct(udsPath: string): Connect {
  return (port) => {
    const fd = blocking(connectUnix(`${udsPath}_${port}`));
    return Promise.resolve({
      write: (bytes) => writeFully(fd, bytes),
      writeEach: (messages) => messages.forEach((message) => writeFully(fd, message)),
      // The caller sends its request after this call, so the blocking reads must come later.
      async receive(onData) {
        await new Promise((resolve) => setImmediate(resolve));
        while (!onData(buffer.subarray(0, readSome(fd, buffer))));
      },
      close: () => fd.close(),
    });
  };
}
