/** Compares the back ends with their peers from Debian's packages. docs/performance.md describes the method. */
import { runProgram } from "../cli/frame/program.ts";
import { drawChart } from "./chart.ts";
import type { Settings } from "./compare.ts";
import { benchCopies } from "./copies.ts";
import { benchFootprint } from "./footprint.ts";
import { benchGpu } from "./gpu/suite.ts";
import { benchNet } from "./net/suite.ts";
import { describeMachine } from "./process.ts";
import { benchVsock } from "./vsock/suite.ts";

await runProgram({
  name: "deno task bench",
  summary: "Measures each back end beside its peer, in turns.",
  usage: ["[PATTERN] [FLAGS]"],
  maxPositionals: 1,
  flags: {
    "rounds": { value: "N", help: "Runs of each contender, after one to warm up (default: 5)" },
    "run-ms": { value: "MS", help: "The length of a run (default: 1000)" },
    "chart": { value: "FILE", help: "Draw the ratios as SVG" },
  },
  example: "  deno task bench 'vsock bulk'",
  async run(args) {
    const settings: Settings = {
      results: [],
      rounds: args.integer("rounds", 1, 1000) ?? 5,
      runMs: args.integer("run-ms", 10, 60_000) ?? 1000,
      only: new RegExp(args.positionals[0] ?? ""),
    };
    console.log(`${describeMachine()}\nThe median of ${settings.rounds} runs, then the least and the most.`);
    await benchVsock(settings);
    await benchNet(settings);
    await benchGpu(settings);
    await benchFootprint(settings);
    await benchCopies(settings);
    if (args.has("chart")) await Deno.writeTextFile(args.get("chart")!, drawChart(settings.results, describeMachine()));
  },
}, Deno.args);
