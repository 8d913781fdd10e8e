/** The limits of leases, on a stand-in for gntdev. Reaching them with real grants takes long under emulation. */
import assert from "node:assert/strict";
import { VHOST_ACCESS_RO } from "../../../core/memory/address_space.ts";
import { GrantUsage, Lease, MAX_GRANT_MAPPINGS, MAX_GRANT_PAGES } from "../../../core/memory/lease.ts";
import { test } from "../../support/mod.ts";

for (
  const [count, size, limit] of [[MAX_GRANT_MAPPINGS, 1, "8192 pieces"], [MAX_GRANT_PAGES / 16, 65536, "65536 pages"]]
) {
  test(`the leases of a guest share a limit of ${limit}, and disposal gives their part back`, () => {
    let mapped = 0;
    const map = (guestAddress, size) => (mapped++, { guestAddress, size, [Symbol.dispose]: () => mapped-- });
    const space = {
      find() {},
      findUnmapped: (offset) => ({ region: { guestAddress: 0, size: 2 ** 32, map }, offset }),
    };
    const usage = new GrantUsage();
    const [first, second] = [new Lease(usage), new Lease(usage)];
    const add = (lease) => lease.resolveArea(space, 0, size, VHOST_ACCESS_RO);
    for (let i = 0; i < count; i++) {
      assert.equal(usage.busy, i >= count / 4);
      add(first);
    }
    assert.throws(() => add(second), new RegExp(`GuestError: Cannot map grants: over ${limit} would be mapped`));
    first[Symbol.dispose]();
    add(second);
    assert.deepEqual([mapped, usage.mappings, usage.busy], [1, 1, false]);
  });
}
