/** The front end's side of saving and loading a device's state, which travels through a pipe. */
import { pipe } from "../../ffi/libc/fd.ts";
import { AsyncFd } from "../async_fd.ts";
import { ProtocolError } from "../errors.ts";
import * as P from "../protocol/payloads.ts";
import { REQUESTS } from "../protocol/requests.ts";
import type { Requester } from "../requester.ts";

export function saveDeviceState(requester: Requester): Promise<Uint8Array> {
  return transferState(requester, P.STATE_SAVE, (stream) => stream.readAll(P.MAX_STATE_BYTES));
}

export function loadDeviceState(requester: Requester, state: Uint8Array): Promise<void> {
  return transferState(requester, P.STATE_LOAD, (stream) => stream.writeAll(state));
}

async function transferState<T>(
  requester: Requester,
  direction: number,
  transfer: (stream: AsyncFd) => Promise<T>,
): Promise<T> {
  const type = REQUESTS.SET_DEVICE_STATE_FD;
  const saving = direction === P.STATE_SAVE;
  const [reader, writer] = pipe();
  using ours = saving ? reader : writer;
  using theirs = saving ? writer : reader;
  theirs.setNonblocking(false);
  const payload = type.payload.encode({ direction, phase: P.STATE_PHASE_STOPPED });
  using reply = await requester.ask(type.code, payload, [theirs.raw]);
  theirs.close();
  const status = type.reply.decode(reply.payload);
  if (status & P.STATE_ERROR_MASK) throw requester.refused(type.code);
  // The back end may reply with an fd of its own, which then replaces our pipe.
  const stream = new AsyncFd(status & P.NO_FD ? ours : reply.takeFd());
  const result = await requester.withTimeout(type.code, transfer(stream)).finally(() => stream[Symbol.dispose]());
  if (await requester.call(REQUESTS.CHECK_DEVICE_STATE, undefined) === 0n) return result;
  throw new ProtocolError(`Cannot ${saving ? "save" : "load"} the state: the back end failed to`);
}
