/** The program on the host: a sink, a source and an echo, at each `--uds-path` that is given as an argument. */
import { reactor } from "../../core/reactor.ts";
import { SystemError } from "../../ffi/libc/errno.ts";
import type { Fd } from "../../ffi/libc/fd.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { Readiness, watch } from "../../mod.ts";
import { blocking, readFully, readSome, writeFully } from "./blocking.ts";
import * as P from "./pattern.ts";

const buffer = new Uint8Array(P.BLOCK_BYTES);

function takeOrder(fd: Fd): ReturnType<typeof P.readOrder> {
  readFully(blocking(fd), buffer.subarray(0, P.ORDER_BYTES));
  return P.readOrder(buffer.subarray(0, P.ORDER_BYTES));
}

function sink(client: Fd): void {
  using fd = client;
  const { bytes, everyByte } = takeOrder(fd);
  for (let offset = 0; offset < bytes;) {
    const count = readSome(fd, buffer);
    P.checkPattern(buffer, count, offset, everyByte);
    offset += count;
  }
  writeFully(fd, Uint8Array.of(1));
}

function source(client: Fd): void {
  using fd = client;
  for (let left = takeOrder(fd).bytes; left > 0; left -= P.BLOCK_BYTES) writeFully(fd, P.PATTERN);
  readSome(fd, buffer);
}

function loneEcho(client: Fd): void {
  using fd = blocking(client);
  for (let count; (count = fd.read(buffer));) fd.write(buffer, count);
}

function echo(fd: Fd): void {
  const close = () => {
    watcher[Symbol.dispose]();
    fd.close();
  };
  const watcher = watch(fd.raw, () => {
    const count = fd.read(buffer);
    if (count === 0) close();
    else if (count && fd.write(buffer, count) !== count) throw new Error("An echo did not fit in its socket");
  }, (error) => SystemError.is(error, "ECONNRESET", "EPIPE") ? close() : reportError(error));
  watcher.want(Readiness.READABLE);
}

reactor().maySpin = false;
for (const udsPath of Deno.args) {
  for (
    const [port, serve] of [
      [P.SINK_PORT, sink],
      [P.SOURCE_PORT, source],
      [P.LONE_ECHO_PORT, loneEcho],
      [P.ECHO_PORT, echo],
    ] as const
  ) {
    const listener = Listener.unix(`${udsPath}_${port}`);
    watch(listener.fd.raw, () => {
      const client = listener.accept();
      if (client) serve(client);
    }, reportError).want(Readiness.READABLE);
  }
}
