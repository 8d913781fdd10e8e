/** Checks message boundaries with socat, which makes one message of each read and can log the size of each. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Child, type Guest, stableProgram, TempDir } from "../harness/mod.ts";
import { sha256, sha256InGuest } from "./transfer.ts";

const SOCK_SEQPACKET = 5;

/** Small messages invite merging. Large ones span packets, which hold at most 64 KiB, and invite cutting. */
const CASES = [
  { messageBytes: 100, sizes: [...Array<number>(50).fill(100), 1] },
  { messageBytes: 70_000, sizes: [...Array<number>(8).fill(70_000), 4097] },
];

/** Room for several messages in each read, so that merged ones would show. */
const RECEIVER_FLAGS = ["-d", "-d", "-d", "-u", "-b", "262144"];

/** Gives the socat addresses of a new connection: where the host listens, and where the guest connects to. */
export type Route = () => { listen: string; connect: string };

/** Sends messages both ways over SOCK_SEQPACKET connections that the guest opens. */
export async function checkMessageBoundaries(guest: Guest, route: Route): Promise<void> {
  using dir = new TempDir();
  for (const { messageBytes, sizes } of CASES) {
    const senderFlags = ["-d", "-d", "-u", "-b", `${messageBytes}`];
    const data = randomBytes(sizes.reduce((sum, size) => sum + size));
    await Deno.writeFile(dir.file("sent"), data);

    const inbound = route();
    await using sender = await listenOnHost([...senderFlags, `OPEN:${dir.file("sent")}`, seqpacket(inbound.listen)]);
    const log = await guest.run(`socat ${RECEIVER_FLAGS.join(" ")} ${seqpacket(inbound.connect)} CREATE:messages`);
    await guest.explain("send messages", sender.succeeded());
    assertSizes(log, sizes, guest);
    assert.equal(await sha256InGuest(guest, "messages"), sha256(data));

    const outbound = route();
    await using receiver = await listenOnHost(
      [...RECEIVER_FLAGS, seqpacket(outbound.listen), `CREATE:${dir.file("received")}`],
    );
    // Six large messages are more than the host's socket takes, and it runs out of room in the middle of one.
    Deno.kill(receiver.pid, "SIGSTOP");
    const job = guest.spawn(
      `socat -d ${senderFlags.join(" ")} OPEN:messages ${seqpacket(outbound.connect)} 2>sender.log`,
    );
    await guest.run("until [ $(cat sender.log | grep -c transferred) -ge 6 ]; do sleep 0.1; done");
    Deno.kill(receiver.pid, "SIGCONT");
    await job.output();
    await guest.run("rm sender.log");
    await guest.explain("receive messages", receiver.succeeded());
    assertSizes(receiver.stderr, sizes, guest);
    assert.equal(sha256(await Deno.readFile(dir.file("received"))), sha256(data));
  }
}

/** Starts socat with `args` that make it listen and log that (`-d -d`), and waits until it does. */
export async function listenOnHost(args: readonly string[]): Promise<Child> {
  const socat = new Child([...await stableProgram("socat"), ...args], { name: "the host's socat" });
  try {
    await socat.until("socat to listen", () => socat.stderr.includes("listening on"));
    return socat;
  } catch (error) {
    await socat.stop("SIGKILL");
    throw error;
  }
}

export function seqpacket(address: string): string {
  return `${address},type=${SOCK_SEQPACKET}`;
}

function assertSizes(socatLog: string, expected: number[], guest: Guest): void {
  const sizes = [...socatLog.matchAll(/transferred (\d+) bytes/g)].map((match) => Number(match[1]));
  assert.deepEqual(sizes, expected, `Messages of ${expected} bytes arrived as ${sizes}${guest.report()}`);
}
