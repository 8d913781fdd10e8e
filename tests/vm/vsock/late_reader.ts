/** More packets than recent Linux queues on a socket, sent while its reader is not reading. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { type Guest, TempDir, writeAll } from "../harness/mod.ts";
import { acceptFromGuest, type Hybrid } from "./hybrid.ts";
import { freshPort, HOST_CID, listenInGuest } from "./machine.ts";
import { listenOnHost, seqpacket } from "./seqpacket.ts";
import { sha256, sha256InGuest } from "./transfer.ts";

const [MESSAGES, MESSAGE_BYTES] = [3000, 200];

/** socat connects and then opens the FIFO, which blocks until that has a reader. Returns the hash of what arrived. */
async function readLate(guest: Guest, address: string): Promise<string> {
  const count = await guest.run(`rm -f fifo; mkfifo fifo; (sleep 4; cat fifo >late) &
    socat -d -d -d -u ${seqpacket(address)} OPEN:fifo,wronly 2>late.log || { tail -3 late.log; false; }
    wait; grep -c "transferred ${MESSAGE_BYTES} bytes" late.log`);
  assert.equal(Number(count), MESSAGES);
  return await sha256InGuest(guest, "late");
}

export async function checkLateReader({ guest, udsPath }: Hybrid): Promise<void> {
  using dir = new TempDir();
  const [data, port] = [randomBytes(MESSAGES * MESSAGE_BYTES), freshPort()];
  await Deno.writeFile(dir.file("sent"), data);
  await using sender = await listenOnHost(
    [
      "-d",
      "-d",
      "-u",
      "-b",
      `${MESSAGE_BYTES}`,
      `OPEN:${dir.file("sent")}`,
      seqpacket(`UNIX-LISTEN:${udsPath}_${port}`),
    ],
  );
  assert.equal(await readLate(guest, `VSOCK-CONNECT:${HOST_CID}:${port}`), sha256(data));
  await sender.succeeded();
}

export async function checkLateSibling(sender: Guest, senderCid: number, reader: Guest): Promise<void> {
  const port = freshPort();
  await sender.run(`head -c ${MESSAGES * MESSAGE_BYTES} /dev/urandom >sent`);
  const job = await listenInGuest(sender, `-u -b ${MESSAGE_BYTES} OPEN:sent ${seqpacket(`VSOCK-LISTEN:${port}`)}`);
  assert.equal(await readLate(reader, `VSOCK-CONNECT:${senderCid}:${port}`), await sha256InGuest(sender, "sent"));
  await job.output();
}

export async function checkShortWrites(hybrid: Hybrid): Promise<void> {
  const data = randomBytes(1200 * MESSAGE_BYTES);
  using connection = await acceptFromGuest(
    hybrid,
    (address) => `rm -f fifo; mkfifo fifo; socat -u ${address} OPEN:fifo,wronly`,
  );
  for (let offset = 0; offset < data.length; offset += MESSAGE_BYTES) {
    await writeAll(connection.socket, data.subarray(offset, offset + MESSAGE_BYTES));
    // Otherwise the back end reads several writes at once.
    await new Promise((resolve) => setTimeout(resolve, 1));
  }
  await connection.socket.closeWrite();
  assert.equal(await sha256InGuest(hybrid.guest, "fifo"), sha256(data));
  await connection.job.output();
}
