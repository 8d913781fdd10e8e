import assert from "node:assert/strict";
import { serveVsock, VsockGroup } from "../../../devices/vsock/mod.ts";
import * as P from "../../../devices/vsock/packet.ts";
import { SystemError } from "../../../ffi/libc/errno.ts";
import type { Fd } from "../../../ffi/libc/fd.ts";
import { Listener } from "../../../ffi/libc/listener.ts";
import * as S from "../../../ffi/libc/socket.ts";
import { concat, HostListener } from "../../devices/vsock/support/mod.ts";
import { readExactly } from "../../devices/vsock/support/rig.ts";
import { ascii, u16, u32, u64 } from "../../support/mod.ts";
import { NOTHING } from "../../support/raw_client.ts";
import type { Guest } from "../support/guest.ts";
import type { Serve } from "../support/scene.ts";

/** The host has a Unix socket at the port with the number of each type, a script at one more, and one for the probe. */
const [SCRIPT_PORT, PROBE_PORT] = [3, 77];
const CIDS = [3, 4];

function encode(flow, op: number, { flags = 0, data = NOTHING, bufAlloc = 0x10000 } = {}): Uint8Array {
  const { cid, port, peerCid, peerPort, type, received = 0 } = flow;
  const rest = [u32(port, peerPort, data.length), u16(type, op), u32(flags, bufAlloc, received)];
  return concat([u64(cid, peerCid), ...rest, data]);
}

export const vsock: Serve = (scene) => {
  const { random } = scene;
  const groups = [new VsockGroup()];
  const txBufferSize = random.pick([2000, 2 ** 18]);
  const udsPath = scene.dir.join("v");
  const servers = CIDS.map((guestCid, i) =>
    scene.use(serveVsock({ ...scene.socket(`${i}`), guestCid, groups, txBufferSize, ...i === 0 && { udsPath } }))
  );
  const listeners = [S.SOCK_STREAM, S.SOCK_SEQPACKET].map((type, i) =>
    scene.use(Listener.unix(`${udsPath}_${i + 1}`, type))
  );
  (async () => {
    for await (const { readable, writable } of servers[0].listen(SCRIPT_PORT)) {
      readable.pipeTo(writable).catch(() => {});
    }
  })();
  const hosts: Fd[] = [];
  /** The connections that the guests take to be open. */
  const flows = new Map();
  const keyOf = ({ cid, port, peerCid, peerPort }) => [cid, port, peerCid, peerPort].join();

  function post(guests: Guest[], index: number, room: number): void {
    guests[index].add(P.RX_QUEUE, NOTHING, room, (answer) => {
      if (answer.length === 0) return;
      const header = new P.Header();
      header.decode(new DataView(answer.buffer));
      const { srcCid, srcPort, dstCid, dstPort, type, op, len } = header;
      assert.deepEqual([dstCid, len], [CIDS[index], answer.length - P.HEADER_SIZE]);
      assert.ok(op >= P.OP_REQUEST && op <= P.OP_CREDIT_REQUEST && (op === P.OP_RW || len === 0));
      const flow = { cid: dstCid, port: dstPort, peerCid: srcCid, peerPort: srcPort, type, received: 0, asked: true };
      if (op === P.OP_REQUEST) flows.set(keyOf(flow), flow);
      else if (op === P.OP_RST) flows.delete(keyOf(flow));
      else if (flows.has(keyOf(flow))) flows.get(keyOf(flow)).received += len;
    });
  }

  function send(guests: Guest[]): void {
    let flow = random.pick([...flows.values()]);
    let op = random.pick([P.OP_RW, P.OP_RW, P.OP_RW, P.OP_RW, P.OP_CREDIT_UPDATE, P.OP_CREDIT_REQUEST]);
    if (random.oneIn(12)) op = random.pick([P.OP_SHUTDOWN, P.OP_SHUTDOWN, P.OP_RST, random.below(9)]);
    if (!flow || (flows.size < 8 && random.oneIn(6))) {
      const peerPort = 1 + random.below(3);
      const peerCid = random.pick([P.HOST_CID, P.HOST_CID, ...CIDS]);
      flow = {
        cid: random.pick([3, 3, 4]),
        port: random.below(6),
        peerCid,
        peerPort,
        type: 2 - peerPort % 2,
        received: 0,
      };
      flows.set(keyOf(flow), flow);
      op = P.OP_REQUEST;
    } else if (flow.asked) {
      op = P.OP_RESPONSE;
    }
    flow.asked = false;
    const data = op === P.OP_RW ? new Uint8Array(random.below(random.pick([2, 100, 100, 1500, 70_000]))) : NOTHING;
    const bytes = encode(flow, op, {
      flags: random.below(4),
      data,
      bufAlloc: random.oneIn(8) ? random.edge() : 0x10000,
    });
    guests[CIDS.indexOf(flow.cid)].add(P.TX_QUEUE, random.oneIn(2) ? random.spoil(bytes, P.HEADER_SIZE) : bytes);
  }

  function actAsHost(): void {
    for (const listener of listeners) for (let fd; (fd = listener.accept());) hosts.push(scene.use(fd));
    if (random.oneIn(12)) {
      hosts.push(scene.use(S.connectUnix(udsPath)));
      hosts.at(-1)!.setNonblocking();
      return void S.send(hosts.at(-1)!, ascii(`CONNECT ${random.below(6)}\n`));
    }
    const index = hosts.length - 1 - random.below(Math.min(hosts.length, 6));
    if (index < 0) return;
    try {
      if (random.oneIn(15)) hosts.splice(index, 1)[0].close();
      else if (random.oneIn(12)) S.shutdown(hosts[index], random.below(3));
      else if (random.oneIn(2)) S.receive(hosts[index], new Uint8Array(0x10000));
      else S.send(hosts[index], new Uint8Array(1 + random.below(random.pick([10, 9000]))));
    } catch (error) {
      if (!SystemError.is(error, "EPIPE", "ECONNRESET")) throw error;
    }
  }

  return {
    ports: CIDS.map((_, i) => ({ path: scene.dir.join(`${i}`), queues: 2, features: P.VIRTIO_VSOCK_F_SEQPACKET })),
    answering: [P.TX_QUEUE],
    step(guests) {
      if (random.oneIn(5)) actAsHost();
      else if (random.oneIn(2)) send(guests);
      else post(guests, random.pick([0, 0, 1]), random.oneIn(5) ? random.below(100) : 4096);
    },
    async probe([guest]) {
      const listener = scene.use(new HostListener(`${udsPath}_${PROBE_PORT}`));
      const flow = { cid: CIDS[0], port: PROBE_PORT, peerCid: P.HOST_CID, peerPort: PROBE_PORT, type: P.TYPE_STREAM };
      const receive = async () => {
        // Connections from the host may still be on their way.
        while (true) {
          const packet = await guest.ask(P.RX_QUEUE, NOTHING, 1000);
          if (packet[16] === PROBE_PORT && packet[19] === 0) return packet;
        }
      };
      const [there, back] = random.list(2, () => random.bytes(1 + random.below(900)));
      await guest.ask(P.TX_QUEUE, encode(flow, P.OP_REQUEST));
      const seen = [await receive()];
      const host = await listener.accept();
      await guest.ask(P.TX_QUEUE, encode(flow, P.OP_RW, { data: there }));
      assert.deepEqual(await readExactly(host, there.length), there);
      await host.write(back);
      seen.push(await receive());
      assert.deepEqual(seen[1].subarray(P.HEADER_SIZE), back);
      return seen;
    },
  };
};
