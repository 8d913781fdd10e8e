/** Compares the back ends with their peers from Debian's packages. docs/performance.md describes the method. */
import { VERSION } from "../cli/common/options.ts";
import { runProgram } from "../cli/frame/program.ts";
import { benchBlock } from "./block/suite.ts";
import { drawChart } from "./chart.ts";
import type { Settings } from "./compare.ts";
import { benchCopies } from "./copies.ts";
import { benchFootprint } from "./footprint.ts";
import { benchGpu } from "./gpu/suite.ts";
import { benchVnc } from "./gpu/vnc.ts";
import { benchNet } from "./net/suite.ts";
import { describeMachine } from "./process.ts";
import { benchVsock } from "./vsock/suite.ts";

await runProgram({
  name: "deno task bench",
  version: VERSION,
  summary: "Measures each back end and its peer alternately.",
  usage: ["[PATTERN] [FLAGS]"],
  positionals: ["pattern"],
  flags: {
    "pattern": { value: "PATTERN", help: "Run only the rows that match this regular expression" },
    "rounds": { value: "N", range: [1, 1000], default: 5, help: "Runs of each contender, after one to warm up" },
    "run-ms": { value: "MS", range: [10, 60_000], default: 1000, help: "The length of a run" },
    "chart": { value: "FILE", help: "Draw the ratios as SVG" },
  },
  example: "deno task bench 'vsock bulk'",
  async run(flags) {
    const settings: Settings = {
      results: [],
      rounds: flags.rounds,
      runMs: flags["run-ms"],
      only: new RegExp(flags.pattern ?? ""),
    };
    console.log(`${describeMachine()}\nThe median of ${settings.rounds} runs, then the least and the most.`);
    await benchVsock(settings);
    await benchNet(settings);
    await benchBlock(settings);
    await benchGpu(settings);
    await benchVnc(settings);
    await benchFootprint(settings);
    await benchCopies(settings);
    if (flags.chart) await Deno.writeTextFile(flags.chart, drawChart(settings.results, describeMachine()));
  },
});
