import assert from "node:assert/strict";
import { socketPair } from "../../../ffi/libc/socket.ts";
import { Driver, VHOST_USER_PROTOCOL_F_BACKEND_REQ, VHOST_USER_PROTOCOL_F_REPLY_ACK } from "../../../mod.ts";
import { BackEnd } from "../../support/back_end.ts";
import { cat, fromHex, test, turns, u32, u64, until } from "../../support/mod.ts";
import * as R from "../../support/raw_client.ts";

const space = (offset, flags, text) => cat(u32(offset, text.length / 2, flags), fromHex(text));

test("GET_CONFIG returns exactly the size asked for, padded with zeros", async () => {
  const config = fromHex("a1a2");
  await using backEnd = new BackEnd({ config });
  using client = new R.RawClient(backEnd.path);
  for (const [offset, text] of [[0, "a1a20000"], [1, "a2000000"], [0xffffffff, "00000000"]]) {
    assert.deepEqual(await client.ask(R.GET_CONFIG, space(offset, 0, "ffffffff")), space(offset, 0, text));
  }
  config[0] = 7;
  assert.deepEqual(await client.ask(R.GET_CONFIG, space(0, 0, "00")), space(0, 0, "07"));
});

test("SET_CONFIG reaches the device under flags 0, 1 and 2, as far as the space goes", async () => {
  const writes = [];
  const onConfigWrite = (offset, bytes) => writes.push(`${offset}:${bytes.toHex()}`);
  await using backEnd = new BackEnd({ config: new Uint8Array(3), onConfigWrite });
  using client = R.RawClient.withAcks(backEnd.path);
  for (const flags of [0, 1, 2]) assert.ok(await client.acked(R.SET_CONFIG, space(flags, flags, "aabb")));
  assert.equal(await client.acked(R.SET_CONFIG, space(3, 0, "aa")), false);
  assert.deepEqual(writes, ["0:aabb", "1:aabb", "2:aa"]);
});

const REFUSERS = {
  "has no onConfigWrite": [undefined, /read-only/],
  throws: [() => assert.fail("boom"), /boom/],
  rejects: [() => Promise.reject(new Error("boom")), /boom/],
};
for (const [name, [onConfigWrite, reason]] of Object.entries(REFUSERS)) {
  test(`a write to a device that ${name} is refused, and the connection lives even without acks`, async () => {
    await using backEnd = new BackEnd({ config: new Uint8Array(3), onConfigWrite });
    using client = R.RawClient.withAcks(backEnd.path);
    client.send(R.SET_CONFIG, space(0, 0, "aa"));
    assert.equal(await client.acked(R.SET_CONFIG, space(0, 0, "aa")), false);
    assert.match(backEnd.messages[1], reason);
  });
}

test("the front end may read the config before it acks a notice, and changes meanwhile share the next", async () => {
  const config = Uint8Array.of(1);
  const seen = [];
  const onConfigChange = async () => {
    seen.push(...await driver.frontend.readConfig(0, 1));
    while (config[0] < 4) {
      config[0]++;
      backEnd.connection.notifyConfigChange();
    }
  };
  await using backEnd = new BackEnd({ config });
  await using driver = await Driver.attach(backEnd.path, { onConfigChange });
  backEnd.connection.notifyConfigChange();
  await until(() => seen.length === 2);
  await turns();
  assert.deepEqual([seen, backEnd.errors], [[1, 4], []]);
});

test("a notice waits while all queues are stopped", async () => {
  let notices = 0;
  await using backEnd = new BackEnd({ config: new Uint8Array(1) });
  await using driver = await Driver.attach(backEnd.path, { onConfigChange: () => void notices++ });
  await driver.pause();
  backEnd.connection.notifyConfigChange();
  await turns();
  assert.equal(notices, 0);
  await driver.resume();
  await until(() => notices === 1);
});

test("no notice is sent unless CONFIG was negotiated", async () => {
  let notices = 0;
  const protocolFeatures = VHOST_USER_PROTOCOL_F_BACKEND_REQ | VHOST_USER_PROTOCOL_F_REPLY_ACK;
  await using backEnd = new BackEnd({ config: new Uint8Array(1) });
  await using _ = await Driver.attach(backEnd.path, { protocolFeatures, onConfigChange: () => void notices++ });
  backEnd.connection.notifyConfigChange();
  await turns();
  assert.equal(notices, 0);
});

test("a notice has the specified bytes, and its refusal is reported", async () => {
  await using backEnd = new BackEnd({ config: new Uint8Array(1) });
  const ends = socketPair();
  using client = new R.RawClient(backEnd.path), channel = new R.RawClient(ends[0]), theirs = ends[1];
  client.send(R.SET_PROTOCOL_FEATURES, u64(0x228));
  client.send(R.SET_BACKEND_REQ_FD, R.NOTHING, [theirs.raw]);
  client.send(R.SET_VRING_KICK, u64(0x100));
  await client.barrier();
  backEnd.connection.notifyConfigChange();
  assert.deepEqual(await channel.receive(), { request: 2, flags: R.NEED_REPLY, payload: R.NOTHING, fds: [] });
  channel.send(2, u64(1), [], R.REPLY);
  assert.match(await until(() => backEnd.messages[0]), /BACKEND_CONFIG_CHANGE_MSG: the other side refused it/);
  await client.barrier();
});
