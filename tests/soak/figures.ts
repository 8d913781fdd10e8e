/** What a soak measures of a process, and what counts as flat. */
import { fdCount, mappingCount, mappingsOf } from "../support/mod.ts";
import { cpuSeconds, residentMib } from "../support/usage.ts";

/** How far each figure may rise. The JavaScript heap takes and frees memory and mappings at times of its own. */
export const SLACK = { residentMib: 4, fds: 0, sharedMappings: 0, mappings: 32 };

export function measure(pid) {
  return {
    residentMib: residentMib(pid),
    fds: fdCount(pid),
    sharedMappings: mappingCount(pid),
    mappings: mappingsOf(pid).length,
    cpuSeconds: cpuSeconds(pid),
  };
}

/** The first third is the warm-up. A leak raises the least value of a stretch, which passing work does not. */
function floors(samples, figure) {
  const third = Math.floor(samples.length / 3);
  return [samples.slice(third, -third), samples.slice(-third)].map((part) =>
    part.reduce((least, sample) => Math.min(least, sample[figure]), Infinity)
  );
}

export function faultsOf(samples, slack = SLACK) {
  return Object.keys(slack).flatMap((figure) => {
    const [before, after] = floors(samples, figure);
    return after <= before + slack[figure] ? [] : [`${figure} rose from ${before} to ${after}`];
  });
}

export function describe({ samples, steadyRounds, seconds }) {
  const pair = (figure, digits = 0) => floors(samples, figure).map((value) => value.toFixed(digits)).join(" -> ");
  const { rounds, cpuSeconds } = samples.at(-1);
  const peak = samples.reduce((most, { residentMib }) => Math.max(most, residentMib), 0);
  return [
    `${samples.length} kills`,
    `${rounds} rounds${steadyRounds === undefined ? "" : ` and ${steadyRounds} steady`}`,
    `resident MiB ${pair("residentMib", 1)} (peak ${peak.toFixed(1)})`,
    `fds ${pair("fds")}`,
    `mappings ${pair("mappings")} (shared ${pair("sharedMappings")})`,
    `CPU ${(100 * cpuSeconds / seconds).toFixed(1)}%`,
  ].join(", ");
}
