/** A front end that runs rounds of checked traffic until it is killed. It prints a byte at its start and for each. */
import { setTimeout as sleep } from "node:timers/promises";
import { reactor } from "../../core/reactor.ts";
import { within } from "../support/wait.ts";

/** With this, all the back ends and their front ends fit on one core. */
const PAUSE_MS = 25;
const ROUND_TIMEOUT_MS = 30_000;

const [name, role] = Deno.args;
const traffic = await import(`./traffic/${name}.ts`);
const tick = () => Deno.stdout.writeSync(Uint8Array.of(0x2e));
// It does not outlive the soak.
Deno.stdin.read(new Uint8Array(1)).then(() => Deno.exit(1));
reactor().maySpin = false;

tick();
const round = await traffic[role]();
for (let number = 0;; number++) {
  await within(round(number), ROUND_TIMEOUT_MS);
  tick();
  await sleep(PAUSE_MS);
}
