/** `deno task soak [SECONDS] [NAME...]`: soaks the back ends side by side, and prints the figures. */
import { parseChoice, parseInteger } from "../../cli/frame/args.ts";
import { describe, faultsOf } from "./figures.ts";
import { NAMES, soak } from "./soak.ts";

const [duration = "600", ...chosen] = Deno.args;
const seconds = parseInteger("SECONDS", duration, 1, 86_400);
const names = chosen.length > 0 ? chosen.map((name) => parseChoice("NAME", name, NAMES)) : NAMES;

console.log(`Soaking ${names.join(", ")} for ${seconds} s. Each pair is the middle third and the last third.`);
await Promise.all(names.map(async (name) => {
  let faults;
  try {
    const run = await soak(name, seconds);
    console.log(`${name.padEnd(6)} ${describe(run)}`);
    faults = faultsOf(run.samples);
  } catch (error) {
    faults = [error.message];
  }
  for (const fault of faults) console.error(`FAILED ${name}: ${fault}`);
  if (faults.length > 0) Deno.exitCode = 1;
}));
