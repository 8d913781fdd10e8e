import assert from "node:assert/strict";
import { eventfd } from "../../ffi/kernel/eventfd.ts";
import { IoVector } from "../../ffi/libc/io_vector.ts";
import { Mapping, memfd } from "../../ffi/libc/mapping.ts";
import { mappingCount, pattern, test } from "../support/mod.ts";

for (const offset of [0, 1, 4096, 0xffff, 0x10000, 0x12345]) {
  test(`a mapping at offset ${offset} shares exactly its bytes, and outlives the fd`, () => {
    using file = memfd("test", offset + 5000);
    using whole = new Mapping(file.raw, 0, offset + 5000), part = new Mapping(file.raw, offset, 5000);
    file.close();
    new Uint8Array(part.buffer).set(pattern(5000));
    assert.equal(part.buffer.byteLength, 5000);
    assert.deepEqual(new Uint8Array(whole.buffer, offset), pattern(5000));
  });
}

test("a mapping must lie inside its file", () => {
  using file = memfd("test", 4096), other = eventfd();
  const before = mappingCount();
  assert.throws(() => new Mapping(file.raw, 1, 4096), /the file has only 4096 bytes/);
  for (const [offset, size] of [[0, 0], [-1, 1], [2 ** 53, 1], [0, NaN]]) {
    assert.throws(() => new Mapping(file.raw, offset, size), /empty or too large/);
  }
  assert.throws(() => new Mapping(other.raw, 0, 4096), /Cannot map 4096 bytes/);
  assert.equal(mappingCount(), before);
});

test("a view of an unmapped mapping is empty, and unmapping twice is harmless", () => {
  using file = memfd("test", 4096);
  const before = mappingCount();
  const mapping = new Mapping(file.raw, 0, 4096);
  const [bytes, view] = [new Uint8Array(mapping.buffer), new DataView(mapping.buffer)];
  mapping[Symbol.dispose]();
  assert.equal(mappingCount(), before);
  using successor = new Mapping(file.raw, 0, 4096);
  mapping[Symbol.dispose]();
  bytes[0] = 1;
  assert.deepEqual([bytes.length, bytes[0], new Uint8Array(successor.buffer)[0]], [0, undefined, 0]);
  assert.throws(() => view.getUint8(0), TypeError);
});

test("an I/O vector moves up to 1024 pieces in one call, at any file position", () => {
  using memory = memfd("test", 4096), file = memfd("test", 1), mapping = new Mapping(memory.raw, 0, 4096);
  const bytes = new Uint8Array(mapping.buffer);
  bytes.set(pattern(1024));
  const vector = new IoVector();
  for (let i = 1023; i >= 0; i--) vector.push(mapping.address + i, 1);
  assert.equal(vector.overflowed, false);
  assert.equal(vector.writeTo(file.raw, 2 ** 33), 1024);
  vector.push(mapping.address, 1);
  assert.equal(vector.overflowed, true);
  vector.clear();
  vector.push(mapping.address + 2048, 2048);
  assert.equal(vector.readFrom(file.raw, 2 ** 33), 1024);
  assert.deepEqual(bytes.slice(2048, 3072), pattern(1024).reverse());
});
