import type { FlowAddress } from "../flow.ts";
import * as P from "../packet.ts";
import type { VsockWire } from "./wire.ts";

interface PendingWrite {
  rest: Uint8Array;
  resolve(): void;
  reject(error: Error): void;
}

/** A connection inside the guest. It grants and uses credit as Linux does. */
export class GuestSocket {
  /** Takes data the moment that it arrives, in place of {@link read}. The bytes are only valid during the call. */
  onData: ((bytes: Uint8Array, flags: number) => void) | undefined;
  /** Says whether the peer accepted. */
  readonly opened: Promise<boolean>;
  /** Resolves when either side has reset the connection, which is how every one ends. */
  readonly closed: Promise<void>;
  readonly #opened = Promise.withResolvers<boolean>();
  readonly #closed = Promise.withResolvers<void>();
  readonly #wire: VsockWire;
  readonly #header = new P.Header();
  readonly #onClose: () => void;
  #isClosed = false;
  #peerShutdown = 0;

  readonly #unread: { bytes: Uint8Array; flags: number }[] = [];
  #onChange: (() => void) | undefined;
  #received = 0;
  #fwdCnt = 0;

  readonly #writes: PendingWrite[] = [];
  #sent = 0;
  #peerBufAlloc = 0;
  #peerFwdCnt = 0;

  constructor(wire: VsockWire, address: FlowAddress, bufAlloc: number, onClose: () => void) {
    this.#wire = wire;
    this.#onClose = onClose;
    this.opened = this.#opened.promise;
    this.closed = this.#closed.promise;
    const header = this.#header;
    header.srcCid = wire.cid;
    header.srcPort = address.guestPort;
    header.dstCid = address.peerCid;
    header.dstPort = address.peerPort;
    header.type = address.type;
    header.bufAlloc = bufAlloc;
  }

  sendPacket(op: number, flags = 0, payload?: Uint8Array): void {
    if (this.#isClosed) return;
    const header = this.#header;
    header.op = op;
    header.flags = flags;
    header.len = payload?.length ?? 0;
    header.fwdCnt = this.#fwdCnt;
    this.#wire.send(header, payload);
  }

  receivePacket({ op, flags, bufAlloc, fwdCnt }: P.Header, payload: Uint8Array): void {
    if (op === P.OP_RST) return this.forget();
    this.#peerBufAlloc = bufAlloc;
    this.#peerFwdCnt = fwdCnt;
    if (op === P.OP_RW) this.#receiveData(payload, flags);
    else if (op === P.OP_REQUEST) this.sendPacket(P.OP_RESPONSE);
    else if (op === P.OP_RESPONSE) this.#opened.resolve(true);
    else if (op === P.OP_CREDIT_REQUEST) this.sendPacket(P.OP_CREDIT_UPDATE);
    else if (op === P.OP_SHUTDOWN) this.#peerShutdown |= flags;
    if (this.#peerShutdown === P.SHUTDOWN_BOTH) return this.reset();
    this.#flushWrites();
    this.#onChange?.();
  }

  #receiveData(payload: Uint8Array, flags: number): void {
    this.#received = this.#received + payload.length | 0;
    if ((this.#received - this.#fwdCnt | 0) > this.#header.bufAlloc) {
      throw new RangeError("The back end sent more than it had credit for");
    }
    if (!this.onData) return void this.#unread.push({ bytes: payload.slice(), flags });
    this.onData(payload, flags);
    this.#consumed(payload.length);
  }

  #consumed(count: number): void {
    this.#fwdCnt = this.#fwdCnt + count | 0;
    const free = this.#header.bufAlloc - (this.#fwdCnt - this.#header.fwdCnt | 0);
    if (free < P.MAX_PAYLOAD || this.#header.type === P.TYPE_SEQPACKET) this.sendPacket(P.OP_CREDIT_UPDATE);
  }

  /** Resolves to all that has arrived of a stream, or to one message, or to `null` at the end. */
  async read(): Promise<Uint8Array | null> {
    while (true) {
      const count = this.#header.type === P.TYPE_STREAM
        ? this.#unread.length
        : this.#unread.findIndex(({ flags }) => flags & P.SEQ_EOM) + 1;
      if (count > 0) {
        const pieces = this.#unread.splice(0, count);
        const whole = new Uint8Array(pieces.reduce((sum, { bytes }) => sum + bytes.length, 0));
        let offset = 0;
        for (const { bytes } of pieces) {
          whole.set(bytes, offset);
          offset += bytes.length;
        }
        this.#consumed(whole.length);
        return whole;
      }
      if (this.#isClosed || this.#peerShutdown & P.SHUTDOWN_SEND) return null;
      await new Promise<void>((resolve) => this.#onChange = resolve);
      this.#onChange = undefined;
    }
  }

  /** Resolves once there has been credit for all of `bytes`, and they have been sent. */
  write(bytes: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#writes.push({ rest: bytes, resolve, reject });
      this.#flushWrites();
    });
  }

  /** Sends a short piece of a stream now, if there is credit for all of it. */
  tryWrite(bytes: Uint8Array): boolean {
    if (this.#writes.length > 0 || this.#isClosed || bytes.length > Math.min(this.#credit(), P.MAX_PAYLOAD)) {
      return false;
    }
    this.sendPacket(P.OP_RW, 0, bytes);
    this.#sent = this.#sent + bytes.length | 0;
    return true;
  }

  /** Linux has no more in flight than its own buffer holds, whatever the peer grants. */
  #credit(): number {
    return P.creditLeft(Math.min(this.#peerBufAlloc, this.#header.bufAlloc), this.#sent, this.#peerFwdCnt);
  }

  #flushWrites(): void {
    while (this.#writes.length > 0) {
      const write = this.#writes[0];
      if (this.#isClosed || this.#peerShutdown & P.SHUTDOWN_RECEIVE) {
        this.#writes.shift()!.reject(new Deno.errors.BrokenPipe("Cannot write: the peer has closed the connection"));
        continue;
      }
      const credit = this.#credit();
      const count = Math.min(write.rest.length, credit, P.MAX_PAYLOAD);
      if (credit === 0) return;
      const last = count === write.rest.length;
      const flags = last && this.#header.type === P.TYPE_SEQPACKET ? P.SEQ_EOM : 0;
      this.sendPacket(P.OP_RW, flags, last ? write.rest : write.rest.subarray(0, count));
      this.#sent = this.#sent + count | 0;
      if (last) this.#writes.shift()!.resolve();
      else write.rest = write.rest.subarray(count);
    }
  }

  /** With both flags, which is the default, this is close(). */
  shutdown(flags = P.SHUTDOWN_BOTH): void {
    this.sendPacket(P.OP_SHUTDOWN, flags);
  }

  reset(): void {
    this.sendPacket(P.OP_RST);
    this.forget();
  }

  /** Ends the connection without sending a packet. What has arrived can still be read. */
  forget(): void {
    this.#isClosed = true;
    this.#onClose();
    this.#flushWrites();
    this.#onChange?.();
    this.#opened.resolve(false);
    this.#closed.resolve();
  }
}
