import assert from "node:assert/strict";
import { Mapping, memfd } from "../../ffi/libc/mapping.ts";
import { mappingsOf, test } from "../support/mod.ts";

/** mmap(), munmap() and userfaultfd all want whole pages, and those of arm64 have 4, 16 or 64 KiB. */
test("the kernel is asked only for offsets and lengths that suit pages of 64 KiB", () => {
  using file = memfd("page-size", 0x40000);
  for (const [offset, size] of [[0, 1], [0x1000, 0x1000], [0x4000, 0x10000], [0x1ffff, 2], [0x23456, 0x1cbaa]]) {
    using _mapping = new Mapping(file.raw, offset, size);
    const line = mappingsOf().find((line) => line.includes("page-size"));
    const [start, end, inFile] = /^(\w+)-(\w+) \S+ (\w+)/.exec(line).slice(1).map((text) => parseInt(text, 16));
    assert.deepEqual([inFile % 0x10000, (end - start) % 0x10000], [0, 0]);
    assert.ok(inFile <= offset && offset + size <= inFile + end - start);
  }
});
