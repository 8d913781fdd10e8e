import { reportMissingPages, userfaultfd } from "../../ffi/kernel/userfaultfd.ts";
import type { Fd } from "../../ffi/libc/fd.ts";
import type { Incoming } from "../channel.ts";
import { ProtocolError } from "../errors.ts";
import { checkMemoryLimits } from "../memory/guest_memory.ts";
import type { Region } from "../memory/region.ts";
import { REQUESTS } from "../protocol/requests.ts";

/** QEMU's ack carries the number of the last memory request that it sent, or 0 if there was none. */
const ACK_REQUESTS: number[] = [0, REQUESTS.SET_MEM_TABLE.code, REQUESTS.ADD_MEM_REG.code, REQUESTS.REM_MEM_REG.code];

/**
 * The destination's side of a postcopy migration. The front end serves our page faults, and so has to learn where we
 * mapped each region. Until it confirms that, a new region is held back here and nothing touches it.
 */
export class Postcopy implements Disposable {
  #faults: Fd | undefined;
  #listening = false;
  #staged: Region[] = [];
  #replacesTable = false;

  get listening(): boolean {
    return this.#listening;
  }

  /** Returns the fd for the front end. It stays ours. */
  advise(): number {
    return (this.#faults ??= userfaultfd()).raw;
  }

  listen(): void {
    if (!this.#faults) throw new ProtocolError("POSTCOPY_ADVISE did not come first");
    this.#listening = true;
  }

  /** Takes over `regions`, unless it throws. */
  stage(regions: readonly Region[], replacesTable: boolean): void {
    checkMemoryLimits([...this.#staged, ...regions]);
    if (replacesTable) this.#dropStaged();
    this.#replacesTable ||= replacesTable;
    this.#staged.push(...regions);
  }

  /** The specification calls the ack empty, and QEMU sends a 64-bit zero. */
  isAck({ request, payload }: Incoming): boolean {
    return this.#listening && ACK_REQUESTS.includes(request) && [0, 8].includes(payload.length)
      && payload.every((byte) => !byte);
  }

  /** Hands the regions that were held back to `install`, which takes them over unless it throws. */
  commit(install: (regions: readonly Region[], replacesTable: boolean) => void): void {
    for (const region of this.#staged) reportMissingPages(this.#faults!, region.mapping);
    install(this.#staged, this.#replacesTable);
    this.#staged = [];
    this.#replacesTable = false;
  }

  #dropStaged(): void {
    for (const region of this.#staged.splice(0)) region[Symbol.dispose]();
    this.#replacesTable = false;
  }

  [Symbol.dispose](): void {
    this.#dropStaged();
    this.#faults?.close();
    this.#faults = undefined;
    this.#listening = false;
  }
}
