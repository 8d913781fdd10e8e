/**
 * Boots real Linux guests under QEMU for tests. All that a guest needs is unpacked from Debian's packages into
 * `$VHOSTKIT_CACHE`, or else `vhostkit` in the user's cache folder. The host is x86-64 Debian, with apt, tar and xz.
 *
 * @module
 */
export type { CommandResult } from "./agent.ts";
export { Apt, type Stack } from "./apt.ts";
export { backEndCommand, loggedArguments, startBackEnd, startServer } from "./back_end.ts";
export { cached } from "./cache.ts";
export { Child, execute } from "./child.ts";
export { Guest, type GuestOptions, type Job } from "./guest.ts";
export { whyNoPostcopy } from "./migration.ts";
export { debianProgram, sidProgram, stableProgram } from "./programs.ts";
export { denoFiles, guestProject } from "./project.ts";
export { fetchStack, STACKS, stepUnless, testOn, testUnless, whyUnavailable } from "./stacks.ts";
export { writeAll } from "./streams.ts";
export { TempDir } from "./temp_dir.ts";
export { UmlGuest } from "./uml_guest.ts";
export { insideUserModeLinux, testInUserModeLinux } from "./user_mode_linux.ts";
export { awaitedLater, until, within } from "./wait.ts";
