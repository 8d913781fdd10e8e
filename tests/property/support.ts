import fc from "npm:fast-check@4.11.0";

export { fc };

/** The same cases on every run. `PROPERTY_SEED=N` tries others. */
export function runs(numRuns: number) {
  return { numRuns, seed: Number(Deno.env.get("PROPERTY_SEED") ?? 1), includeErrorInReport: true };
}
