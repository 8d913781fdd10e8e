/** Frames as a SocketCAN socket reads and writes them: linux/can.h. */
import { CAN_EFF_FLAG, CAN_ERR_FLAG, CAN_RTR_FLAG } from "../../ffi/kernel/can.ts";
import { bytes, le32, struct, u8 } from "../../mod.ts";
import { type CanFrame, MAX_EXTENDED_ID, MAX_STANDARD_ID } from "./frame.ts";

/** `struct can_frame` and `struct canfd_frame`. Only the size of a message tells which of them it is. */
const ClassicFrame = struct({ can_id: le32, len: u8, __pad: u8, __res0: u8, len8_dlc: u8, data: bytes(8) });
const FdFrame = struct({ can_id: le32, len: u8, flags: u8, __res0: u8, __res1: u8, data: bytes(64) });
export const CAN_MTU = ClassicFrame.size;
const CANFD_MTU = FdFrame.size;
/** These fields are at the same offsets in both. */
const { can_id: CAN_ID, len: LEN, data: DATA } = FdFrame.offsets;

/** Every socket reads into this buffer and writes from it. The functions below work on it. */
export const frameBuffer = new Uint8Array(CANFD_MTU);
const view = new DataView(frameBuffer.buffer);

/** Returns how many bytes to write. */
export function encodeFrame({ id, data, extended, fd, rtr }: CanFrame): number {
  frameBuffer.fill(0).set(data, DATA);
  view.setUint32(CAN_ID, id | (extended ? CAN_EFF_FLAG : 0) | (rtr ? CAN_RTR_FLAG : 0), true);
  frameBuffer[LEN] = data.length;
  return fd ? CANFD_MTU : CAN_MTU;
}

/** The `CAN_ERR_*` bits of an error frame, or 0 for any other frame. */
export function errorBits(): number {
  const canId = view.getUint32(CAN_ID, true);
  return canId & CAN_ERR_FLAG ? canId : 0;
}

/** @param size How many bytes were read. */
export function decodeFrame(size: number): CanFrame {
  const canId = view.getUint32(CAN_ID, true);
  const extended = (canId & CAN_EFF_FLAG) !== 0;
  const fd = size === CANFD_MTU;
  const rtr = !fd && (canId & CAN_RTR_FLAG) !== 0;
  const data = frameBuffer.slice(DATA, Math.min(DATA + frameBuffer[LEN], size));
  const id = canId & (extended ? MAX_EXTENDED_ID : MAX_STANDARD_ID);
  return { id, data: rtr ? data.fill(0) : data, extended, fd, rtr };
}
