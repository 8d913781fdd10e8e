import { GuestError, ProtocolError } from "../../../mod.ts";

/** Checks that the product makes on purpose with a built-in class, before it blames the peer for them. */
const DELIBERATE = /^Cannot (map \d+ bytes|use MTU|load (a vsock|the device's) state)|^the payload has/;

/** A limit that a program on the host has passed, which is no peer's fault. */
const HOST_LIMIT = /is reset: a message of \d+ bytes is longer than the guest's buffer/;

/** Throws unless `error` blames the peer, and does not stand for an accident inside the product. */
export function checkReport(error: unknown): void {
  if (error instanceof Error && HOST_LIMIT.test(error.message)) return;
  let sound = error instanceof GuestError || error instanceof ProtocolError;
  for (let cause = error; cause instanceof Error; cause = cause.cause) {
    const accidental = [TypeError, RangeError, ReferenceError, Deno.errors.BadResource].some((c) => cause instanceof c);
    if (accidental && !DELIBERATE.test(cause.message)) sound = false;
  }
  if (!sound) throw new Error("The product reported a fault of its own", { cause: error });
}
