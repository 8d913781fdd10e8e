import assert from "node:assert/strict";
import { PcapWriter } from "../../cli/net/pcap.ts";
import { tempDir, test } from "../support/mod.ts";

test("a capture has pcap's headers, and frees its copy of each frame at once", () => {
  using dir = tempDir();
  const copy = Uint8Array.of(1, 2, 3);
  {
    using pcap = new PcapWriter(dir.join("pcap"), assert.ifError);
    pcap.write({ length: copy.length, bytes: () => copy });
    assert.ok(copy.buffer.detached);
  }
  const file = Deno.readFileSync(dir.join("pcap"));
  assert.equal(file.subarray(0, 24).toHex(), "d4c3b2a1" + "02000400" + "0".repeat(16) + "00000400" + "01000000");
  const [seconds, microseconds] = new Uint32Array(file.slice(24, 32).buffer);
  assert.ok(Math.abs(seconds - Date.now() / 1000) < 60 && microseconds < 1e6);
  assert.equal(file.subarray(32).toHex(), "03000000" + "03000000" + "010203");
});
