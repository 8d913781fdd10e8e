import assert from "node:assert/strict";
import { serveVsock } from "../../devices/vsock/mod.ts";
import { Frontend, serve, VHOST_F_LOG_ALL, VHOST_USER_F_PROTOCOL_FEATURES } from "../../mod.ts";
import { runCommand } from "../support/command.ts";
import { tempDir } from "../support/mod.ts";

const probe = (...args) => runCommand("cli/main.ts", "probe", ...args);

Deno.test("probe decodes a device's features and configuration by name", async () => {
  using dir = tempDir();
  await using _ = serveVsock({ socketPath: dir.join("s"), guestCid: 77 });
  const { code, stdout } = await probe(dir.join("s"), "--device", "vsock", "--json");
  assert.equal(code, 0);
  const report = JSON.parse(stdout);
  assert.deepEqual(report.features, {
    mask: "0x574000007",
    names: [
      "STREAM",
      "SEQPACKET",
      "NO_IMPLIED_STREAM",
      "LOG_ALL",
      "INDIRECT_DESC",
      "EVENT_IDX",
      "PROTOCOL_FEATURES",
      "VERSION_1",
      "RING_PACKED",
    ],
  });
  assert.ok(report.protocolFeatures.names.includes("CONFIG"));
  assert.equal(report.queues, 3);
  assert.deepEqual(report.config, { bytes: "4d00000000000000", fields: { guest_cid: 77 } });
  assert.match(
    (await probe(dir.join("s"), "--device=vsock")).stdout,
    /\n {2}SEQPACKET\n[^]*\nQueues: 3\n.*\n {2}guest_cid: 77\n$/,
  );
});

Deno.test("probe without a device numbers its bits and prints the configuration's bytes", async () => {
  using dir = tempDir();
  await using _ = serveVsock({ socketPath: dir.join("s"), guestCid: 5 });
  const { features, config } = JSON.parse((await probe(dir.join("s"), "--json")).stdout);
  assert.deepEqual(features.names.slice(0, 3), ["bit 0", "bit 1", "bit 2"]);
  assert.deepEqual(config, { bytes: "0500000000000000" });
});

Deno.test("probe finds the size of a configuration space whose back end refuses longer reads", async () => {
  using dir = tempDir();
  const config = Uint8Array.of(0x52, 0x54, 0, 0x12, 0x34, 0x56, 1, 0, 4, 0);
  const beforeMessage = ({ name, payload }) => {
    if (name === "GET_CONFIG" && payload.length > 12 + config.length) throw new Error("too long");
  };
  await using _ = serve({ socketPath: dir.join("s"), device: () => ({ queues: [() => {}], config, beforeMessage }) });
  assert.deepEqual(JSON.parse((await probe(dir.join("s"), "--device", "net", "--json")).stdout).config, {
    bytes: "52540012345601000400",
    fields: { mac: "52:54:00:12:34:56", status: 1, max_virtqueue_pairs: 4 },
  });
});

Deno.test("probe reads a back end that has no protocol features", async () => {
  using dir = tempDir();
  const disableFeatures = VHOST_USER_F_PROTOCOL_FEATURES | VHOST_F_LOG_ALL;
  await using _ = serve({ socketPath: dir.join("s"), disableFeatures, device: () => ({ queues: [() => {}] }) });
  const { stdout } = await probe(dir.join("s"));
  assert.match(stdout, /Protocol features: 0x0\nQueues: not reported\nConfiguration: not offered\n$/);
});

Deno.test("probe names each mistake in one line", async () => {
  using dir = tempDir();
  await using _server = serveVsock({ socketPath: dir.join("busy") });
  using _occupant = await Frontend.connect(dir.join("busy"));
  for (
    const [args, code, reason] of [
      [[], 2, /path of a socket is required/],
      [[dir.join("none")], 1, /Cannot connect to .*none: No such file/],
      [[dir.join("busy"), "--device", "toaster"], 2, /--device must be one of block, .* not "toaster"/],
      [[dir.join("busy"), "--timeout-ms", "50"], 1, /no answer within 50 ms.*is a VM attached/],
    ]
  ) {
    const result = await probe(...args);
    assert.match(result.stderr, /^vhostkit probe: .*\n$/);
    assert.match(result.stderr, reason);
    assert.equal(result.code, code);
  }
});

Deno.test("probe tells a configuration of zeros from a back end that hangs up", async () => {
  using dir = tempDir();
  const device = (hangsUp) => (connection) => ({
    queues: [() => {}],
    config: new Uint8Array(2),
    beforeMessage: ({ name }) => name === "GET_CONFIG" && hangsUp ? new Promise(() => connection.close()) : undefined,
  });
  await using _zeros = serve({ socketPath: dir.join("zeros"), device: device(false) });
  await using _rude = serve({ socketPath: dir.join("rude"), device: device(true) });
  assert.match((await probe(dir.join("zeros"))).stdout, /Configuration: 0{16}\n/);
  const { code, stderr } = await probe(dir.join("rude"));
  assert.deepEqual([code, stderr], [1, "vhostkit probe: Cannot finish GET_CONFIG: the connection closed\n"]);
});
