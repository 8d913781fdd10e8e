import { reportMissingPages, userfaultfd } from "../../ffi/kernel/userfaultfd.ts";
import type { Fd } from "../../ffi/libc/fd.ts";
import type { Incoming } from "../channel.ts";
import { ProtocolError } from "../errors.ts";
import { checkMemoryLimits } from "../memory/guest_memory.ts";
import type { Region } from "../memory/region.ts";
import { REQUESTS } from "../protocol/requests.ts";

/** QEMU's ack carries the number of the last memory request that it sent, or 0 if there was none. */
const ACK_REQUESTS: number[] = [0, REQUESTS.SET_MEM_TABLE.code, REQUESTS.ADD_MEM_REG.code, REQUESTS.REM_MEM_REG.code];

/** `faults` is the userfaultfd through which the front end learns of our page faults. */
type State = { readonly name: "off" } | { readonly name: "advised" | "listening"; readonly faults: Fd };

/**
 * The destination's side of a postcopy migration. The front end serves our page faults, and so has to learn where we
 * mapped each region. Until it confirms that, a new region is held back here and nothing touches it.
 */
export class Postcopy implements Disposable {
  #state: State = { name: "off" };
  /** The regions that are held back, and whether they replace all others or add to them. */
  #staged = { regions: [] as Region[], replacesTable: false };

  get listening(): boolean {
    return this.#state.name === "listening";
  }

  /** Returns the fd for the front end. It stays ours. */
  advise(): number {
    if (this.#state.name === "off") this.#state = { name: "advised", faults: userfaultfd() };
    return this.#faults().raw;
  }

  listen(): void {
    this.#state = { name: "listening", faults: this.#faults() };
  }

  #faults(): Fd {
    if (this.#state.name === "off") throw new ProtocolError("POSTCOPY_ADVISE did not come first");
    return this.#state.faults;
  }

  /** Takes over `regions`, unless it throws. */
  stage(regions: readonly Region[], replacesTable: boolean): void {
    checkMemoryLimits([...this.#staged.regions, ...regions]);
    if (replacesTable) this.#dropStaged();
    this.#staged.replacesTable ||= replacesTable;
    this.#staged.regions.push(...regions);
  }

  /** The specification calls the ack empty, and QEMU sends a 64-bit zero. */
  isAck({ request, payload }: Incoming): boolean {
    return this.listening && ACK_REQUESTS.includes(request) && [0, 8].includes(payload.length)
      && payload.every((byte) => !byte);
  }

  /** Hands the regions that were held back to `install`, which takes them over unless it throws. */
  commit(install: (regions: readonly Region[], replacesTable: boolean) => void): void {
    const { regions, replacesTable } = this.#staged;
    for (const region of regions) reportMissingPages(this.#faults(), region.mapping);
    install(regions, replacesTable);
    this.#staged = { regions: [], replacesTable: false };
  }

  #dropStaged(): void {
    for (const region of this.#staged.regions) region[Symbol.dispose]();
    this.#staged = { regions: [], replacesTable: false };
  }

  [Symbol.dispose](): void {
    this.#dropStaged();
    if (this.#state.name !== "off") this.#state.faults.close();
    this.#state = { name: "off" };
  }
}
