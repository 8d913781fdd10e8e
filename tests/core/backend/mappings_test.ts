/** Shared memory regions and host notifiers, on both sides. */
import assert from "node:assert/strict";
import { libc } from "../../../ffi/libc/libc.ts";
import { Mapping } from "../../../ffi/libc/mapping.ts";
import * as V from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { cat, fdCount, tempDir, test, u32, u64 } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";
import { Rig } from "../../support/rig.ts";

const PAGE = libc().getpagesize();
const GET_SHMEM_CONFIG = 44;
const BACKEND_VRING_HOST_NOTIFIER_MSG = 3;
const BACKEND_SHMEM_MAP = 9;
const HOST_NOTIFIERS = V.VHOST_USER_PROTOCOL_F_HOST_NOTIFIER | V.VHOST_USER_PROTOCOL_F_BACKEND_SEND_FD;
const device = { sharedRegions: [4 * PAGE, 0, PAGE], protocolFeatures: HOST_NOTIFIERS };
const firstPage = { region: 0, offset: 0, size: PAGE };

function firstByte(fd, offset) {
  using mapping = new Mapping(fd, offset, 1);
  return new Uint8Array(mapping.buffer)[0];
}

test("the regions' sizes go by ID, and only those in use are counted", async () => {
  await using backEnd = new BackEnd(device);
  using client = new R.RawClient(backEnd.path);
  const expected = cat(u32(2, 0), u64(4 * PAGE, 0, PAGE), new Uint8Array(253 * 8));
  assert.deepEqual(await client.ask(GET_SHMEM_CONFIG), expected);
});

test("a device's files reach the front end's listeners, even if it closes them at once", async () => {
  const seen = [];
  const frontend = {
    onMapShared: ({ fd, ...rest }) => void seen.push({ byte: firstByte(fd, rest.fdOffset), ...rest }),
    onUnmapShared: (range) => void seen.push(range),
    onHostNotifier: (index, page) => void seen.push([index, page && firstByte(page.fd, page.offset), page?.size]),
  };
  await using rig = await Rig.start({ device, frontend });
  assert.deepEqual(rig.frontend.sharedRegions, device.sharedRegions);
  const { mappings } = rig.backEnd.connection;
  const before = fdCount();
  const file = new V.SharedMemory(2 * PAGE);
  file.bytes[PAGE] = 7;
  const range = { region: 0, offset: 3 * PAGE, size: PAGE };
  const calls = [
    mappings.mapShared({ ...range, fd: file.fd, fdOffset: PAGE, writable: true }),
    mappings.mapShared({ ...firstPage, fd: file.fd }),
    mappings.unmapShared(range),
    mappings.setHostNotifier(0, { fd: file.fd, offset: PAGE, size: PAGE }),
    mappings.setHostNotifier(0),
  ];
  file[Symbol.dispose]();
  await Promise.all(calls);
  assert.deepEqual(seen, [
    { ...range, byte: 7, fdOffset: PAGE, writable: true },
    { ...firstPage, byte: 0, fdOffset: 0, writable: false },
    range,
    [0, 7, PAGE],
    [0, undefined, undefined],
  ]);
  assert.equal(fdCount(), before);
});

test("a device may take its mappings while it is being created, and use them from a handler", async () => {
  using dir = tempDir(), file = new V.SharedMemory(PAGE);
  await using _ = V.serve({
    socketPath: dir.join("s"),
    device: ({ mappings }) => ({ ...device, queues: [() => mappings.mapShared({ ...firstPage, fd: file.fd })] }),
  });
  const sizes = [];
  await using driver = await V.Driver.attach(dir.join("s"), { onMapShared: ({ size }) => void sizes.push(size) });
  await driver.queues[0].request([], 1);
  assert.deepEqual(sizes, [PAGE]);
});

test("a mapping that cannot be made is rejected with the reason", async () => {
  await using rig = await Rig.start({
    device,
    frontend: { onMapShared: () => Promise.reject(new V.ProtocolError("no")) },
  });
  using file = new V.SharedMemory(PAGE);
  const { mappings } = rig.backEnd.connection;
  const map = (changes) => mappings.mapShared({ ...firstPage, fd: file.fd, ...changes });
  const notPages = `the range is not one or more whole pages of ${PAGE} bytes`;
  const faults = [
    [{ region: 1 }, "there is no region 1"],
    [{ size: 0 }, notPages],
    [{ size: PAGE / 2 }, notPages],
    [{ offset: -PAGE }, notPages],
    [{ fdOffset: PAGE / 2 }, notPages],
    [{ offset: 4 * PAGE }, `region 0 has only ${4 * PAGE} bytes`],
    [{ size: 2 * PAGE }, `the file has only ${PAGE} bytes`],
  ];
  for (const [changes, why] of faults) {
    await assert.rejects(map(changes), new RangeError(`Cannot map shared memory: ${why}`));
  }
  await assert.rejects(map(), V.RefusedError);
  await assert.rejects(mappings.setHostNotifier(1), /there is no queue 1/);
  const notify = (offset, size) => mappings.setHostNotifier(0, { fd: file.fd, offset, size });
  for (const wrong of [[-PAGE, PAGE], [PAGE / 2, PAGE], [0, PAGE / 2], [0, 0]]) {
    await assert.rejects(notify(...wrong), /the range is not one page/);
  }
  await assert.rejects(notify(PAGE, PAGE), /the file has only/);
  await assert.rejects(mappings.setHostNotifier(0), /HOST_NOTIFIER was not negotiated/);
  await rig.frontend.stopQueue(0);
  await assert.rejects(map(), /all queues are stopped/);
});

test("a file that ends inside a page can be mapped up to the end of that page", async () => {
  await using rig = await Rig.start({ device, frontend: { onMapShared() {} } });
  using file = new V.SharedMemory(PAGE + 1);
  const map = (size) => rig.backEnd.connection.mappings.mapShared({ ...firstPage, fd: file.fd, size });
  await map(2 * PAGE);
  await assert.rejects(map(3 * PAGE), /the file has only/);
});

test("a device's request is refused while 256 are unanswered", async () => {
  const answer = Promise.withResolvers();
  await using rig = await Rig.start({ device, frontend: { onMapShared() {}, onUnmapShared: () => answer.promise } });
  const unmap = () => rig.backEnd.connection.mappings.unmapShared(firstPage);
  const pending = Array.from({ length: 256 }, unmap);
  await assert.rejects(unmap(), /256 requests are unanswered/);
  answer.resolve();
  await Promise.all(pending);
  await unmap();
});

test("a device with a region that is not whole pages is not served", async () => {
  await using backEnd = new BackEnd({ sharedRegions: [PAGE / 2] });
  await assert.rejects(V.Frontend.connect(backEnd.path), V.ProtocolError);
  assert.match(backEnd.messages[0], /`sharedRegions` must be up to 256 sizes in whole pages/);
});

test("the front end keeps from its listeners whatever is not whole pages of a region and of a file", async () => {
  let channel;
  const beforeMessage = (message) => {
    if (message.name !== "SET_BACKEND_REQ_FD") return;
    channel = new R.RawClient(message.takeFd());
    return "handled";
  };
  await using backEnd = new BackEnd({ ...device, beforeMessage });
  const offsets = [];
  using _ = await V.Frontend.connect(backEnd.path, {
    onMapShared: ({ offset }) => void offsets.push(offset),
    onHostNotifier: (_, { offset }) => void offsets.push(offset),
  });
  using client = channel, file = new V.SharedMemory(PAGE);
  const map = (region, offset, fdOffset = 0, fds = [file.fd]) =>
    client.acked(BACKEND_SHMEM_MAP, u64(region, fdOffset, offset, PAGE, 0), fds);
  for (const wrong of [[1, 0], [2, PAGE], [0, 2n ** 64n - BigInt(PAGE)], [0, PAGE / 2], [0, 0, PAGE], [0, 0, 0, []]]) {
    assert.equal(await map(...wrong), false);
  }
  assert.equal(await map(0, PAGE), true);
  const notify = (size, offset) => client.acked(BACKEND_VRING_HOST_NOTIFIER_MSG, u64(0, size, offset), [file.fd]);
  for (const wrong of [[0, 0], [2 * PAGE, 0], [PAGE, 1], [PAGE, PAGE]]) assert.equal(await notify(...wrong), false);
  assert.equal(await notify(PAGE, 0), true);
  assert.deepEqual(offsets, [PAGE, 0]);
});

test("a protocol feature that a device names brings no other with it", async () => {
  const offer = async (protocolFeatures) => {
    await using backEnd = new BackEnd({ protocolFeatures });
    using frontend = await V.Frontend.connect(backEnd.path, { protocolFeatures: 0n });
    return frontend.offeredProtocolFeatures;
  };
  const usual = await offer(0n);
  for (const bit of [11n, 14n, 20n, 21n, 22n, 23n]) assert.equal(await offer(1n << bit), usual | 1n << bit);
});

for (const hook of ["beforeMessage", "afterMessage"]) {
  test(`a device that offers optional protocol features itself gets their requests in ${hook}`, async () => {
    const protocolFeatures = V.VHOST_USER_PROTOCOL_F_SHMEM | V.VHOST_USER_PROTOCOL_F_INBAND_NOTIFICATIONS | 1n << 23n;
    const results = {
      GET_SHMEM_CONFIG: { reply: u32(5) },
      VRING_KICK: "handled",
      GET_VRING_BASE_SKIP_DRAIN: { reply: u32(6) },
    };
    await using backEnd = new BackEnd({ protocolFeatures, [hook]: ({ name }) => results[name] });
    using frontend = await V.Frontend.connect(backEnd.path, { protocolFeatures });
    await frontend.send(35, u32(99, 0));
    assert.deepEqual(await frontend.ask(45, u32(99, 0)), u32(6));
    assert.deepEqual(await frontend.ask(GET_SHMEM_CONFIG, R.NOTHING), u32(5));
    assert.deepEqual(backEnd.messages, []);
  });
}
