/** The product on Deno for arm64, under qemu-user. That keeps the host's memory order, so a missing barrier goes unseen. */
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { arm64Deno, whyNoArm64 } from "./harness/arm64.ts";
import { Child, startServer, TempDir, testUnless } from "./harness/mod.ts";
import { bootVsockGuest } from "./vsock/machine.ts";
import { checkRoundTrip } from "./vsock/transfer.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));
const TIMEOUT_MS = 300_000;

/** What could differ on arm64, and the arguments of `deno test` that try it. */
const SLICE = {
  "epoll_event, msghdr, statx, addrinfo, flags, variadic calls and mappings": ["tests/ffi"],
  "aiocb and sigaction": ["tests/core/queue/file_transfer_test.ts", "tests/core/backend/debugger_test.ts"],
  "the fences of the direct path": ["tests/core/queue/direct_buffers_test.ts", "--filter", "/^(peek takes|consume) /"],
  "shared memory regions and host notifiers in pages of 64 KiB": ["tests/core/backend/mappings_test.ts"],
  "a va_list from libvirglrenderer": ["tests/devices/gpu/virgl_test.ts", "--filter", "the library's words"],
};

const obstacle = await whyNoArm64();

async function run(args: string[], env?: Record<string, string>): Promise<Child> {
  await using child = new Child([...await arm64Deno(), ...args], { name: "arm64 Deno", cwd: ROOT, env, group: true });
  await child.succeeded(TIMEOUT_MS);
  return child;
}

// qemu-user has neither of the two calls, but its trace names them from their numbers.
testUnless(obstacle, "arm64: pages have 64 KiB, and the system calls that we make by number are right", async () => {
  const script = `
    import { numaNodeAt } from "./ffi/kernel/numa.ts";
    import { userfaultfd } from "./ffi/kernel/userfaultfd.ts";
    const { symbols } = Deno.dlopen("libc.so.6", { getpagesize: { parameters: [], result: "i32" } });
    console.log(Deno.build.arch, symbols.getpagesize());
    numaNodeAt(1234567);
    try { userfaultfd(); } catch {}`;
  const { stdout, stderr } = await run(["eval", script], { QEMU_STRACE: "1" });
  assert.equal(stdout, "aarch64 65536\n");
  assert.ok(/get_mempolicy\(\d+,0,0,1234567,/.test(stderr), "The trace has no get_mempolicy()");
  assert.ok(stderr.includes("userfaultfd("), "The trace has no userfaultfd()");
});

testUnless(obstacle, "arm64: the demo moves data both ways", async () => {
  const { stdout } = await run(["task", "--quiet", "demo"]);
  assert.match(stdout, /Guest to host: \d+ MiB arrived intact[^]*Host to guest: \d+ MiB arrived intact/);
});

for (const [subject, args] of Object.entries(SLICE)) {
  testUnless(obstacle, `arm64: ${subject}`, async () => {
    const { stdout } = await run(["test", "-A", "--no-check", ...args]);
    assert.match(stdout, /^ok \| [1-9]\d* passed/m);
    assert.doesNotMatch(stdout, /\d+ ignored/);
  });
}

testUnless(obstacle, "arm64: the vsock back end carries 64 MiB each way for a real guest", async () => {
  using dir = new TempDir();
  const [socketPath, udsPath] = [dir.file("vhost"), dir.file("host")];
  await using backEnd = await startServer(
    "arm64 vsock back end",
    [...await arm64Deno(), "run", "--allow-ffi", "cli/vsock.ts", "--socket", socketPath, "--uds-path", udsPath],
    [socketPath, udsPath],
    { cwd: ROOT },
  );
  await using guest = await bootVsockGuest({ stack: "stable", socketPath, peers: [backEnd] });
  await checkRoundTrip({ guest, udsPath });
  assert.equal((await backEnd.stop()).code, 0, backEnd.report());
});
