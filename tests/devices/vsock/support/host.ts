/** The host's programs: Unix sockets of both types, used with `await`. */
import { AsyncFd } from "../../../../core/async_fd.ts";
import { Listener } from "../../../../ffi/libc/listener.ts";
import * as S from "../../../../ffi/libc/socket.ts";
import { Readiness } from "../../../../mod.ts";
import { until } from "../../../support/mod.ts";
import { utf8 } from "./bytes.ts";

const scratch = new Uint8Array(2 ** 20);

export class HostSocket {
  #socket;

  constructor(fd) {
    this.fd = fd;
    this.#socket = new AsyncFd(fd);
  }

  static connect(path) {
    return new HostSocket(S.connectUnix(path));
  }

  /** What has arrived of a stream, or one message. `null` is the end. */
  async read(limit = scratch.length) {
    while (true) {
      const count = S.receive(this.fd, scratch.subarray(0, limit));
      if (count !== undefined) return count === 0 ? null : scratch.slice(0, count);
      await this.#socket.until(Readiness.READABLE);
    }
  }

  write(data) {
    return this.#socket.writeAll(typeof data === "string" ? utf8(data) : data);
  }

  /** How many bytes have arrived and not been read. */
  get unread() {
    return S.unreadBytes(this.fd);
  }

  endWrites() {
    S.shutdown(this.fd, S.SHUT_WR);
  }

  endReads() {
    S.shutdown(this.fd, S.SHUT_RD);
  }

  close() {
    this.#socket[Symbol.dispose]();
  }

  [Symbol.dispose]() {
    this.close();
  }
}

export class HostListener {
  #stack = new DisposableStack();
  #listener;

  /** `type` is a vsock type. */
  constructor(path, type = 1) {
    this.#listener = this.#stack.use(Listener.unix(path, type === 1 ? S.SOCK_STREAM : S.SOCK_SEQPACKET));
    this.fd = this.#listener.fd;
  }

  /** The socket is closed along with the listener. */
  async accept() {
    return this.#stack.use(new HostSocket(await until(() => this.#listener.accept())));
  }

  [Symbol.dispose]() {
    this.#stack.dispose();
  }
}
