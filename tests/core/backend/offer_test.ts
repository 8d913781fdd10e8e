import assert from "node:assert/strict";
import { statPath } from "../../../ffi/libc/file.ts";
import * as V from "../../../mod.ts";
import { BackEnd, echo } from "../../support/back_end.ts";
import { ascii, tempDir, test } from "../../support/mod.ts";

async function offered(device, options) {
  await using backEnd = new BackEnd(device, options);
  using frontend = await V.Frontend.connect(backEnd.path);
  return [frontend.offeredFeatures, frontend.offeredProtocolFeatures];
}

test("a device's bits, config and state add to the offer", async () => {
  const device = { features: 1n << 50n | 2n, protocolFeatures: 4n, config: ascii("x"), saveState() {}, loadState() {} };
  assert.deepEqual(await offered({ saveState() {} }), [0x5_7400_0000n, 0x1b02bn]);
  assert.deepEqual(await offered(device), [0x4_0005_7400_0002n, 0x9b22fn]);
});

test("a socket's options switch features on and off", async () => {
  const options = {
    enableFeatures: V.VIRTIO_F_IN_ORDER | V.VIRTIO_F_ACCESS_PLATFORM,
    disableFeatures: V.VIRTIO_F_RING_PACKED | 1n,
    disableProtocolFeatures: V.VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD,
  };
  assert.deepEqual(await offered({ features: 3n }, options), [0xb_7400_0002n, 0x1a02bn]);
});

test("a socket without protocol features still moves data", async () => {
  await using backEnd = new BackEnd({}, { disableFeatures: V.VHOST_USER_F_PROTOCOL_FEATURES | V.VHOST_F_LOG_ALL });
  await using driver = await V.Driver.attach(backEnd.path);
  assert.equal(driver.frontend.protocolFeatures, 0n);
  assert.deepEqual(await driver.queues[0].request([ascii("hi")], 2), ascii("hi"));
});

test("options that cannot go together are refused with the reason, before the socket exists", () => {
  const { VHOST_USER_PROTOCOL_F_REPLY_ACK: REPLY_ACK, VHOST_USER_PROTOCOL_F_PAGEFAULT: PAGEFAULT } = V;
  const refusals = [
    [{ enableFeatures: 1n, disableFeatures: 1n }, "bit 0: it is both enabled and disabled"],
    [{ enableProtocolFeatures: 1n, disableProtocolFeatures: 1n }, "MQ: it is both enabled and disabled"],
    [{ enableFeatures: 1n << 40n }, "RING_RESET: vhostkit does not implement it"],
    [{ enableFeatures: 1n << 64n }, "a bit past 63: vhostkit does not implement it"],
    [{ enableProtocolFeatures: 4n }, "RARP: only a device that implements it can offer it"],
    [{ disableFeatures: V.VIRTIO_F_VERSION_1 }, "RING_PACKED: it needs VERSION_1"],
    [{ disableProtocolFeatures: 2n }, "LOG_ALL: it needs the protocol feature LOG_SHMFD"],
    [
      { enableFeatures: V.VIRTIO_F_ACCESS_PLATFORM, disableProtocolFeatures: REPLY_ACK },
      "ACCESS_PLATFORM: it needs the protocol feature REPLY_ACK",
    ],
    [
      { enableProtocolFeatures: PAGEFAULT, disableProtocolFeatures: REPLY_ACK },
      "PAGEFAULT: it needs the protocol feature REPLY_ACK",
    ],
    [
      { enableProtocolFeatures: PAGEFAULT, disableFeatures: V.VHOST_USER_F_PROTOCOL_FEATURES },
      "PAGEFAULT: it needs PROTOCOL_FEATURES",
    ],
  ];
  using dir = tempDir();
  for (const [options, reason] of refusals) {
    const attempt = () => V.serve({ socketPath: dir.join("s"), device: () => ({ queues: [echo] }), ...options });
    assert.throws(attempt, new TypeError(`Cannot offer ${reason}`));
  }
  assert.equal(statPath(dir.join("s")), undefined);
});
