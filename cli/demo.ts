/** Starts the real vsock back end, attaches the built-in front end in place of a VM, and moves checked data both ways. */
import { Buffer } from "node:buffer";
import { type GuestSocket, VsockGuest } from "../devices/vsock/driver/mod.ts";
import { fail } from "./frame/program.ts";

const MIB = 2 ** 20;
const TRANSFER_BYTES = 512 * MIB;
const HOST_PORT = 1234;
const GUEST_PORT = 5000;
const TIME_LIMIT_MS = 120_000;

/** The data that is sent repeatedly. Its length is odd, so that no dropped or repeated buffer can go unnoticed. */
const PATTERN = new Uint8Array(MIB + 1).map(() => Math.random() * 256);

/** Compares what arrives with what was sent. */
class Checker {
  received = 0;
  intact = true;

  check(bytes: Uint8Array): void {
    while (bytes.length > 0) {
      const at = this.received % PATTERN.length;
      const expected = PATTERN.subarray(at, at + bytes.length);
      this.intact &&= Buffer.compare(expected, bytes.subarray(0, expected.length)) === 0;
      this.received += expected.length;
      bytes = bytes.subarray(expected.length);
    }
  }
}

async function sendPattern(write: (bytes: Uint8Array) => Promise<void>): Promise<void> {
  for (let sent = 0; sent < TRANSFER_BYTES; sent += PATTERN.length) {
    await write(PATTERN.subarray(0, TRANSFER_BYTES - sent));
  }
}

async function measure(name: string, transfer: (checker: Checker) => Promise<void>): Promise<void> {
  const checker = new Checker();
  const start = performance.now();
  await transfer(checker);
  const rate = TRANSFER_BYTES / MIB / ((performance.now() - start) / 1000);
  if (checker.received !== TRANSFER_BYTES || !checker.intact) {
    throw new Error(
      `${name}: ${checker.received} of ${TRANSFER_BYTES} bytes arrived${checker.intact ? "" : ", altered"}`,
    );
  }
  console.log(`${name}: ${TRANSFER_BYTES / MIB} MiB arrived intact, at ${rate.toFixed(0)} MiB/s.`);
}

async function guestToHost(guest: VsockGuest, udsPath: string, checker: Checker): Promise<void> {
  using listener = Deno.listen({ transport: "unix", path: `${udsPath}_${HOST_PORT}` });
  const socket = await guest.connect(HOST_PORT);
  using host = await listener.accept();
  const receiving = async () => {
    const buffer = new Uint8Array(MIB);
    for (let count; (count = await host.read(buffer)) !== null;) checker.check(buffer.subarray(0, count));
  };
  await Promise.all([receiving(), sendPattern((bytes) => socket.write(bytes)).then(() => socket.shutdown())]);
}

async function hostToGuest(guest: VsockGuest, udsPath: string, checker: Checker): Promise<void> {
  const accepted = new Promise<GuestSocket>((resolve) => guest.listen(GUEST_PORT, resolve));
  using host = await Deno.connect({ transport: "unix", path: udsPath });
  await host.write(new TextEncoder().encode(`CONNECT ${GUEST_PORT}\n`));
  await host.read(new Uint8Array(`OK ${GUEST_PORT}\n`.length));
  const socket = await accepted;
  socket.onData = (bytes) => checker.check(bytes);
  await sendPattern(async (bytes) => {
    while (bytes.length > 0) bytes = bytes.subarray(await host.write(bytes));
  });
  await host.closeWrite();
  await socket.read();
}

/** Resolves with the back end's first line, which it logs once it listens. Later errors are passed on. */
async function firstLine(log: ReadableStream<Uint8Array<ArrayBuffer>>): Promise<string> {
  const chunks = log.pipeThrough(new TextDecoderStream()).values();
  let text = "";
  while (!text.includes("Listening")) {
    const { value } = await chunks.next();
    if (value === undefined) throw new Error(`The back end did not start: ${text}`);
    text += value;
  }
  (async () => {
    for await (const chunk of chunks) if (chunk.includes("ERROR")) console.error(chunk.trimEnd());
  })();
  return text;
}

async function demo(): Promise<void> {
  await using stack = new AsyncDisposableStack();
  const folder = stack.adopt(Deno.makeTempDirSync(), (path) => Deno.removeSync(path, { recursive: true }));
  const [socketPath, udsPath] = [`${folder}/vhost.sock`, `${folder}/vm.vsock`];
  const backend = stack.use(
    new Deno.Command(Deno.execPath(), {
      args: ["run", "--allow-ffi", import.meta.resolve("./vsock.ts"), "--socket", socketPath, "--uds-path", udsPath],
      env: { RUST_LOG: "info" },
      stderr: "piped",
      signal: AbortSignal.timeout(TIME_LIMIT_MS),
    }).spawn(),
  );
  const qemuArguments = (await firstLine(backend.stderr)).split("Attach a guest with: ")[1].trim();
  console.log(`vhost-user-vsock runs as process ${backend.pid}.`);
  const guest = stack.use(await VsockGuest.attach(socketPath));
  console.log(`The built-in front end is attached in place of a VM, as the guest with CID ${guest.wire.cid}.\n`);

  await measure("Guest to host", (checker) => guestToHost(guest, udsPath, checker));
  await measure("Host to guest", (checker) => hostToGuest(guest, udsPath, checker));

  console.log(`
To attach a real guest:
  deno run --allow-ffi cli/vsock.ts --socket /tmp/vhost.sock --uds-path /tmp/vm.vsock
  qemu-system-x86_64 ${
    qemuArguments.replace(/-chardev .*(?= -device)/, "-chardev socket,id=vhost,path=/tmp/vhost.sock")
  } ...
  host$  socat UNIX-LISTEN:/tmp/vm.vsock_${HOST_PORT} -
  guest$ echo hello | socat - VSOCK-CONNECT:2:${HOST_PORT}`);
}

await demo().catch((error) => fail("demo", error));
