import assert from "node:assert/strict";
import { Epoll, EPOLLHUP, EPOLLIN, EPOLLOUT, pollNow } from "../../ffi/kernel/epoll.ts";
import { drain, eventfd, signal } from "../../ffi/kernel/eventfd.ts";
import { SystemError } from "../../ffi/libc/errno.ts";
import { Fd, pipe } from "../../ffi/libc/fd.ts";
import {
  O_CREAT,
  O_RDONLY,
  O_RDWR,
  open,
  OwnedPath,
  readAll,
  rewrite,
  statPath,
  tryLock,
} from "../../ffi/libc/file.ts";
import { ascii, fdCount, tempDir, test } from "../support/mod.ts";

test("a failed call throws its errno, its name and the action", () => {
  using dir = tempDir();
  const path = dir.join("missing");
  assert.throws(() => open(path, O_RDONLY), { name: "SystemError", errno: 2, code: "ENOENT" });
  assert.throws(() => open(path, O_RDONLY), new RegExp(`Cannot open ${path}: \\w`));
  assert.equal(new SystemError("x", 133).code, "E133");
  assert.ok(SystemError.is(new SystemError("x", 32), "EIO", "EPIPE"));
  assert.ok(!SystemError.is(new Error("x"), "EPIPE"));
});

test("a path with a NUL in it is refused, not cut short", () => {
  assert.throws(() => open("/dev/null\0x", O_RDONLY), TypeError);
});

test("closing an fd twice leaves the next owner of its number alone", () => {
  const first = eventfd();
  first.close();
  using second = eventfd();
  first.close();
  signal(second.raw);
  assert.equal(drain(second.raw), true);
  assert.equal(drain(second.raw), false);
  assert.throws(() => first.read(new Uint8Array(8)), { code: "EBADF" });
});

test("a released fd stays open, and a duplicate outlives its original", () => {
  const before = fdCount();
  const first = eventfd();
  const second = new Fd(first.release());
  first.close();
  const copy = Fd.duplicate(second.raw);
  second.close();
  assert.equal(fdCount(), before + 1);
  assert.equal(copy.write(new Uint8Array(8).fill(1)), 8);
  copy.close();
  assert.equal(fdCount(), before);
});

test("a pipe tells empty, full and ended apart", () => {
  const ends = pipe();
  using reader = ends[0], writer = ends[1];
  const bytes = new Uint8Array(2 ** 21);
  assert.equal(reader.read(bytes), undefined);
  const capacity = writer.write(bytes);
  assert.equal(writer.write(bytes), undefined);
  writer.close();
  assert.equal(reader.read(bytes), capacity);
  assert.equal(reader.read(bytes), 0);
  assert.equal(pollNow(reader.raw, EPOLLIN), EPOLLHUP);
});

test("epoll returns each ready fd's own token and events", () => {
  using epoll = new Epoll(), a = eventfd(), b = eventfd();
  epoll.add(a.raw, EPOLLIN, 11);
  epoll.add(b.raw, EPOLLIN, 0x3fffffff);
  const ready = () => Array.from({ length: epoll.wait(0) }, (_, i) => [epoll.tokenAt(i), epoll.eventsAt(i)]).sort();
  assert.deepEqual(ready(), []);
  signal(b.raw);
  epoll.modify(a.raw, EPOLLOUT, 12);
  assert.deepEqual(ready(), [[0x3fffffff, EPOLLIN], [12, EPOLLOUT]]);
  epoll.remove(b.raw);
  assert.deepEqual(ready(), [[12, EPOLLOUT]]);
});

test("a file is rewritten whole, read up to a limit, and locked by one holder", () => {
  using dir = tempDir();
  using file = open(dir.join("f"), O_RDWR | O_CREAT, 0o600), other = open(dir.join("f"), O_RDONLY);
  rewrite(file, "f", ascii("a long text"));
  rewrite(file, "f", ascii("short"));
  assert.deepEqual(readAll(file, "f", 5), ascii("short"));
  assert.throws(() => readAll(other, "f", 4), /more than 4 bytes/);
  assert.deepEqual([tryLock(file), tryLock(other)], [true, false]);
});

test("an owned path is removed, unless another file has taken its name", () => {
  using dir = tempDir();
  for (const name of ["ours", "taken", "theirs"]) Deno.writeTextFileSync(dir.join(name), name);
  const owned = [new OwnedPath(dir.join("ours")), new OwnedPath(dir.join("taken"))];
  Deno.renameSync(dir.join("theirs"), dir.join("taken"));
  for (const path of owned) path[Symbol.dispose]();
  assert.equal(statPath(dir.join("ours")), undefined);
  assert.equal(Deno.readTextFileSync(dir.join("taken")), "theirs");
});
