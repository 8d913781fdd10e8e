/** The signal is sent only once it is known to be ignored, so that a test that fails opens no port. */
import assert from "node:assert/strict";
import { runScript, tempDir, test } from "../../support/mod.ts";

test("SIGUSR1 is ignored for as long as any server runs, unless that allows the debugger", async () => {
  using dir = tempDir();
  const script = `
    import { serve } from "~/mod.ts";
    const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
    const ignored = () => (parseInt(/^SigIgn:\\s*(\\w+)/m.exec(Deno.readTextFileSync("/proc/self/status"))[1], 16) & 0x200) !== 0;
    const start = (name, options) => serve({ socketPath: "${dir.join("s")}" + name, device() {}, ...options });
    const seen = [];
    await using allowing = start("a", { allowDebugger: true });
    seen.push(ignored());
    const [first, second] = [start("b"), start("c")];
    // Deno takes the signal for itself half a second after its start.
    await sleep(1500);
    await first.shutdown();
    seen.push(ignored());
    if (ignored()) Deno.kill(Deno.pid, "SIGUSR1");
    await second.shutdown();
    console.log([...seen, ignored()].join());`;
  assert.equal(await runScript(script, { flags: ["-A"] }), "false,true,false");
});
