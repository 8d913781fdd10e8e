import { signal } from "../../../ffi/kernel/eventfd.ts";
import type { VdpaRing } from "../../../ffi/kernel/vdpa.ts";
import type { GuestRing } from "./guest_ring.ts";

/** How a guest's ring reaches the device, from one start of the device to its next stop. */
export interface Route {
  /** The ring that the device is given, with its two eventfds. */
  readonly ring: VdpaRing;
  readonly kickFd: number;
  readonly callFd: number | undefined;
  /** That ring's indices. */
  readonly availableIndex: number;
  readonly usedIndex: number;
  /** The device is running. Buffers may be waiting with no kick to come. */
  open(): void;
  /** The device is about to be stopped, so it should get no more requests. */
  close(): void;
  /** The device has stopped. Lets go of everything, and returns where the guest's ring carries on. */
  finish(): number;
}

/** The device works on the guest's own ring, and the two notify each other through the kernel. */
export function directRoute(ring: GuestRing): Route {
  const kickFd = ring.kick!.raw;
  return {
    ring,
    kickFd,
    callFd: ring.call.fd,
    get availableIndex() {
      return ring.availableIndex;
    },
    get usedIndex() {
      return ring.usedIndex;
    },
    open: () => signal(kickFd),
    close() {},
    // A device forgets the buffers that it has taken and not used, so they must be taken again.
    finish: () => ring.usedIndex,
  };
}
