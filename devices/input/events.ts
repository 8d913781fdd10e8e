/** Events. A report is a group of events that happened together, such as a move along x and y, and a SYN_REPORT. */
import { checkRange, le16, sle32, struct } from "../../mod.ts";

/** One event, with the numbers of Linux's input-event-codes.h. */
export interface InputEvent {
  /** Such as 1 for a key. */
  readonly type: number;
  /** Such as 30 for the key A. */
  readonly code: number;
  /** A signed 32-bit number, such as 1 for "pressed". */
  readonly value: number;
}

/** `virtio_input_event`. The specification has `le32` for the value, but Linux's values are signed. */
export const VirtioInputEvent = struct({ type: le16, code: le16, value: sle32 });

export const EV_SYN = 0x00;
export const EV_KEY = 0x01;
export const EV_REL = 0x02;
export const EV_ABS = 0x03;
export const EV_MSC = 0x04;
export const EV_SW = 0x05;
export const EV_LED = 0x11;
export const EV_SND = 0x12;
export const EV_REP = 0x14;

/** REP_DELAY and REP_PERIOD. Linux has no bitmap for EV_REP: a device with that type has both. */
export const REP_CODES: readonly number[] = [0, 1];

export const SYN_REPORT = 0;
export const SYN_DROPPED = 3;
export const END_OF_REPORT: InputEvent = { type: EV_SYN, code: SYN_REPORT, value: 0 };

export function endsReport({ type, code }: InputEvent): boolean {
  return type === EV_SYN && code === SYN_REPORT;
}

/** Returns `value`, or throws unless it is a signed 32-bit number. */
export function checkValue(what: string, value: number): number {
  return checkRange(what, value, -(2 ** 31), 2 ** 31 - 1);
}

export function keyEvent(code: number, pressed: boolean): InputEvent {
  return { type: EV_KEY, code, value: pressed ? 1 : 0 };
}
