/** Tests whose own process needs network interfaces. Their file runs once more, in a namespace that ends with it. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { Child, execute, stableProgram, testUnless } from "../harness/mod.ts";
import { NEW_NAMESPACE, whyNoTap } from "./uplink.ts";

const OUTER_NAMESPACE = "VHOSTKIT_OUTER_NAMESPACE";
const TIMEOUT_MS = 300_000;
/** The kernel then sends no frames of its own, and a bridge does not look into IP packets. */
const SETTINGS = {
  "ipv6/conf/default/disable_ipv6": "1",
  "bridge/bridge-nf-call-arptables": "0",
  "bridge/bridge-nf-call-iptables": "0",
  "bridge/bridge-nf-call-ip6tables": "0",
};

/** `register` is called in the namespace, to register the tests. Outside they are one test, called `name`. */
export async function testsInNamespace(name, url, register) {
  const namespace = Deno.readLinkSync("/proc/self/ns/net");
  const outer = Deno.env.get(OUTER_NAMESPACE);
  if (outer !== undefined) {
    assert.notEqual(namespace, outer);
    for (const [key, value] of Object.entries(SETTINGS)) {
      if (existsSync(`/proc/sys/net/${key}`)) Deno.writeTextFileSync(`/proc/sys/net/${key}`, value);
    }
    return register();
  }
  testUnless(await whyNoTap(), name, async () => {
    const argv = [...NEW_NAMESPACE, Deno.execPath(), "test", "-A", "--no-check", fileURLToPath(url)];
    await using child = new Child(argv, { name, group: true, env: { [OUTER_NAMESPACE]: namespace, NO_COLOR: "1" } });
    await child.succeeded(TIMEOUT_MS);
    assert.match(child.stdout, /^ok \| [1-9]\d* passed/m);
  });
}

export async function ip(words) {
  assert.ok(Deno.env.has(OUTER_NAMESPACE));
  return await execute([...await stableProgram("ip"), ...words.split(" ")]);
}
