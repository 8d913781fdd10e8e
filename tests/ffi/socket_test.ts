import assert from "node:assert/strict";
import { drain, eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import { statPath } from "../../ffi/libc/file.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { connectUnix, receive, send, SHUT_WR, shutdown, socketPair, unreadBytes } from "../../ffi/libc/socket.ts";
import { MAX_FDS, receiveMessage, sendMessage } from "../../ffi/libc/socket_message.ts";
import { ascii, runScript, tempDir, test } from "../support/mod.ts";

for (const count of [0, 1, 3, MAX_FDS]) {
  test(`${count} fds cross a socket in order, and close on exec`, () => {
    using stack = new DisposableStack();
    const [a, b] = socketPair().map((fd) => stack.use(fd));
    const sent = Array.from({ length: count }, () => stack.use(eventfd()));
    assert.equal(sendMessage(a, ascii("..hello").subarray(2), sent.map(({ raw }) => raw)), 5);
    const bytes = new Uint8Array(8);
    const { length, fds } = receiveMessage(b, bytes.subarray(3));
    assert.deepEqual([length, fds.length, bytes.subarray(3)], [5, count, ascii("hello")]);
    fds.forEach((fd, i) => {
      signal(stack.use(fd).raw);
      assert.ok(drain(sent[i].raw));
      const [, flags] = Deno.readTextFileSync(`/proc/self/fdinfo/${fd.raw}`).match(/flags:\s*(\d+)/);
      assert.ok(parseInt(flags, 8) & 0o2000000);
    });
    assert.equal(receiveMessage(b, bytes), undefined);
  });
}

test("too many fds, or a closed one, fail the send", () => {
  const ends = socketPair();
  using a = ends[0], _ = ends[1];
  assert.throws(() => sendMessage(a, ascii("x"), Array(MAX_FDS + 1).fill(a.raw)), RangeError);
  assert.throws(() => sendMessage(a, ascii("x"), [-1]), { code: "EBADF" });
});

test("a half-closed socket still receives, and a closed one is an error to send to", () => {
  const ends = socketPair();
  using a = ends[0], b = ends[1];
  shutdown(a, SHUT_WR);
  assert.equal(receive(b, new Uint8Array(1)), 0);
  send(b, ascii("abc"));
  assert.equal(unreadBytes(a), 3);
  a.close();
  assert.throws(() => send(b, ascii("x")), { name: "SystemError" });
});

test("a listener replaces a stale socket, and removes its own", () => {
  using dir = tempDir();
  const path = dir.join("s");
  Listener.unix(path).fd.close();
  assert.throws(() => connectUnix(path), { code: "ECONNREFUSED" });
  {
    using listener = Listener.unix(path), _client = connectUnix(path), accepted = listener.accept();
    assert.ok(accepted);
  }
  assert.equal(statPath(path), undefined);
});

test("a live socket is an error, and its owner sees no client", () => {
  using dir = tempDir(), listener = Listener.unix(dir.join("s"));
  assert.throws(() => Listener.unix(dir.join("s")), Deno.errors.AddrInUse);
  assert.equal(listener.accept(), undefined);
  connectUnix(dir.join("s")).close();
});

test("a file, folder or link at a socket's path is an error and stays", () => {
  using dir = tempDir();
  Deno.writeTextFileSync(dir.join("file"), "precious");
  Deno.mkdirSync(dir.join("folder"));
  Deno.symlinkSync(dir.join("nowhere"), dir.join("link"));
  for (const name of ["file", "folder", "link"]) {
    assert.throws(() => Listener.unix(dir.join(name)), /exists and is not a socket/);
    assert.ok(statPath(dir.join(name)));
  }
});

test("a socket's path has 1 to 107 bytes", () => {
  using dir = tempDir();
  const longest = dir.join("").padEnd(107, "x");
  using _ = Listener.unix(longest);
  assert.equal(statPath(longest).kind, "socket");
  assert.throws(() => Listener.unix(`${longest}x`), RangeError);
  assert.throws(() => Listener.unix(""), RangeError);
});

test("a listener with no fd to spare turns the client away, and recovers", async () => {
  using dir = tempDir();
  const script = `
    import { useUpFds } from "~/tests/support/resources.ts";
    import { Listener } from "~/ffi/libc/listener.ts";
    import { connectUnix, receive } from "~/ffi/libc/socket.ts";
    const listener = Listener.unix("${dir.join("s")}");
    const clients = [1, 2, 3].map(() => connectUnix("${dir.join("s")}"));
    const hoard = useUpFds();
    const attempt = () => { try { return listener.accept() && "accepted"; } catch (error) { return error.code; } };
    const results = [attempt(), attempt()];
    hoard.pop().close();
    console.log(...results, attempt(), ...clients.map((client) => receive(client, new Uint8Array(1))));`;
  assert.equal(await runScript(script, { maxFds: 128 }), "EMFILE EMFILE accepted 0 0 undefined");
});

test("fds that do not fit in the process show as truncated control data", async () => {
  const script = `
    import { useUpFds } from "~/tests/support/resources.ts";
    import { socketPair } from "~/ffi/libc/socket.ts";
    import { MSG_CTRUNC, receiveMessage, sendMessage } from "~/ffi/libc/socket_message.ts";
    const [a, b] = socketPair();
    sendMessage(a, new Uint8Array(1), [a.raw, a.raw, a.raw]);
    useUpFds().pop().close();
    const { flags, fds } = receiveMessage(b, new Uint8Array(1));
    console.log((flags & MSG_CTRUNC) !== 0, fds.length);`;
  assert.equal(await runScript(script, { maxFds: 128 }), "true 1");
});
