/** What the vsock tests share. */
export { assertBytes, seeded } from "../../../support/mod.ts";
export { concat, pattern, text, utf8 } from "./bytes.ts";
export { HostListener, HostSocket } from "./host.ts";
export { RawGuest } from "./raw_guest.ts";
export { GUEST_PORT, HOST_PORT, LAYOUTS, readAll, readExactly, vsockTest } from "./rig.ts";
