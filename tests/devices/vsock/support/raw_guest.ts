import assert from "node:assert/strict";
import * as P from "../../../../devices/vsock/packet.ts";
import { until } from "../../../support/mod.ts";
import { concat, pattern, utf8 } from "./bytes.ts";

const BARRIER_PORT = 0xbabababa;
const OP_NAMES = ["INVALID", "REQUEST", "RESPONSE", "RST", "SHUTDOWN", "RW", "CREDIT_UPDATE", "CREDIT_REQUEST"];

/** A guest that sends only the packets that a test spells out, and keeps those that it gets. */
export class RawGuest {
  /** Headers, each with its `data`. */
  inbox = [];
  /** The header fields that a packet has unless it is given others. */
  defaults;
  #barriers = 0;

  constructor(wire, defaults) {
    this.wire = wire;
    this.defaults = { srcCid: wire.cid, dstCid: P.HOST_CID, type: P.TYPE_STREAM, bufAlloc: 2 ** 18, ...defaults };
    wire.onPacket = (header, payload) => {
      if (header.dstPort === BARRIER_PORT) this.#barriers++;
      else this.inbox.push({ ...header, data: payload.slice() });
    };
  }

  header(op, fields) {
    return Object.assign(new P.Header(), this.defaults, { op }, fields);
  }

  send(op, fields) {
    this.wire.send(this.header(op, fields));
  }

  /** Cuts `data` into packets, of which only the last has `flags`. */
  write(data, { flags = 0, ...fields } = {}) {
    let rest = typeof data === "string" ? utf8(data) : data;
    do {
      const piece = rest.subarray(0, P.MAX_PAYLOAD);
      rest = rest.subarray(piece.length);
      this.wire.send(this.header(P.OP_RW, { len: piece.length, flags: rest.length ? 0 : flags, ...fields }), piece);
    } while (rest.length > 0);
  }

  /**
   * Sends to a host that does not read, until its socket is full and the back end holds all of the credit. How much a
   * socket takes differs between systems. Returns the pieces, each of which is one message if the type has messages.
   */
  async clog(pieceSize = P.MAX_PAYLOAD) {
    const pieces = [];
    for (let sent = 0;;) {
      this.send(P.OP_CREDIT_REQUEST);
      const { bufAlloc, fwdCnt } = (await this.drain()).at(-1);
      const count = Math.floor(P.creditLeft(bufAlloc, sent, fwdCnt) / pieceSize);
      if (count === 0) return pieces;
      for (let i = 0; i < count; i++, sent += pieceSize) {
        pieces.push(pattern(pieceSize, pieces.length));
        this.write(pieces.at(-1), { flags: this.defaults.type === P.TYPE_SEQPACKET ? P.SEQ_EOM : 0 });
      }
    }
  }

  /** Resolves when the back end has taken every packet. */
  sent() {
    return until(() => this.wire.unsent === 0);
  }

  /** The next packet, which must have this operation. Credit updates are skipped unless one is expected. */
  async expect(op) {
    while (true) {
      const packet = await until(() => this.inbox.shift());
      if (packet.op === P.OP_CREDIT_UPDATE && op !== P.OP_CREDIT_UPDATE) continue;
      assert.equal(OP_NAMES[packet.op], OP_NAMES[op]);
      return packet;
    }
  }

  /** The data of the next packets, which must be at least `length` bytes before any other packet. */
  async receive(length) {
    const pieces = [];
    for (let total = 0; total < length; total += pieces.at(-1).length) pieces.push((await this.expect(P.OP_RW)).data);
    return concat(pieces);
  }

  /** All that the back end has to send for now. The reset that answers a stray packet shows that it has caught up. */
  async drain() {
    for (let quiet = 0; quiet < 2;) {
      const [before, { length }] = [this.#barriers, this.inbox];
      this.send(P.OP_CREDIT_UPDATE, { srcPort: BARRIER_PORT });
      await until(() => this.#barriers > before);
      quiet = this.inbox.length === length ? quiet + 1 : 0;
    }
    return this.inbox.splice(0);
  }

  /** As {@link drain}, with each packet as a word such as `SHUTDOWN 3`, and without credit updates. */
  async summary() {
    return (await this.drain()).filter(({ op }) => op !== P.OP_CREDIT_UPDATE).map(({ op, flags, len }) =>
      op === P.OP_SHUTDOWN ? `SHUTDOWN ${flags}` : op === P.OP_RW ? `RW ${len}` : OP_NAMES[op]
    );
  }
}
