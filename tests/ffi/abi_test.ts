/** Numbers and layouts that another architecture could have otherwise. tests/vm/arm64_test.ts runs this on arm64. */
import assert from "node:assert/strict";
import { constants } from "node:fs";
import { constants as system } from "node:os";
import { Errno } from "../../ffi/libc/errno.ts";
import { O_NONBLOCK } from "../../ffi/libc/fd.ts";
import { O_CREAT, O_NOCTTY, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY, statPath } from "../../ffi/libc/file.ts";
import { openLibrary } from "../../ffi/libc/libc.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { Mapping, memfd } from "../../ffi/libc/mapping.ts";
import { send, socketPair, unreadBytes } from "../../ffi/libc/socket.ts";
import { endpointOf, setUpConnection, tcpAddress } from "../../ffi/libc/tcp.ts";
import { pattern, tempDir, test, until } from "../support/mod.ts";

test("error numbers and open flags are those that Deno has for this architecture", () => {
  const flags = { O_CREAT, O_NOCTTY, O_NONBLOCK, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY };
  for (const [name, value] of Object.entries(flags)) assert.equal(value, constants[name], name);
  // Node has no name for this one.
  const { ESOCKTNOSUPPORT: _, ...errors } = Errno;
  for (const [name, value] of Object.entries(errors)) assert.equal(value, system.errno[name], name);
});

test("statx says of a file what Deno says", () => {
  using dir = tempDir();
  Deno.writeFileSync(dir.join("file"), pattern(1234));
  const { blksize, ino } = Deno.statSync(dir.join("file"));
  const { identity, ...status } = statPath(dir.join("file"));
  assert.deepEqual(status, { kind: "file", size: 1234, blockSize: blksize });
  assert.equal(Number(identity.split(":")[1]), ino);
});

test("FIONREAD counts the bytes that wait in a socket", () => {
  const ends = socketPair();
  using near = ends[0], far = ends[1];
  send(near, pattern(321));
  assert.equal(unreadBytes(far), 321);
});

test("Deno reaches an address from getaddrinfo, and agrees on the port that it came from", async () => {
  assert.equal(tcpAddress("::1", 5900).name, "[::1]:5900");
  using listener = Listener.bind(tcpAddress("127.0.0.1", 0));
  const [hostname, port] = endpointOf(listener.fd, "local").split(":");
  assert.equal(hostname, "127.0.0.1");
  using client = await Deno.connect({ hostname, port: Number(port) });
  let accepted;
  await until(() => accepted = listener.accept());
  using server = accepted;
  setUpConnection(server);
  assert.equal(endpointOf(server, "peer"), `127.0.0.1:${client.localAddr.port}`);
});

// qemu-user accepts a range that a kernel with large pages would refuse, so a mapping that works proves too little.
test("a mapping is made of whole pages of this machine", () => {
  const { getpagesize } = openLibrary("libc.so.6", "libc6", { getpagesize: { parameters: [], result: "i32" } });
  const page = BigInt(getpagesize());
  using file = memfd("test", 0x20000);
  for (const offset of [0, 0x1000, 0x4000, 0x12345]) {
    using mapping = new Mapping(file.raw, offset, 5000);
    assert.deepEqual([mapping.pages.start % page, mapping.pages.length % page], [0n, 0n]);
  }
});
