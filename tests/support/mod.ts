/** Fixtures that any test may use. */
export { fdCount, mappingCount, type TempDir, tempDir } from "./resources.ts";
export { turns, until, within } from "./wait.ts";
