/** Fixtures that any test may use. */
export { test } from "./bounded.ts";
export { ascii, assertBytes, cat, fromHex, pattern, u16, u32, u64 } from "./bytes.ts";
export { type Child, runScript, startScript } from "./child.ts";
export { fdCount, mappingCount, mappingsOf, type TempDir, tempDir } from "./resources.ts";
export { seeded } from "./seeded.ts";
export { turns, until, within } from "./wait.ts";
