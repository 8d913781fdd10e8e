/** A frame on a CAN bus. */
export interface CanFrame {
  /** 11 bits, or 29 if `extended`. */
  readonly id: number;
  /** Up to 8 bytes, or 64 if `fd`. A remote request has no data, so there only the length is used. */
  readonly data: Uint8Array;
  /**
   * Its id has 29 bits, whatever its value.
   * @default false
   */
  readonly extended?: boolean;
  /**
   * It is a CAN FD frame, whatever its length.
   * @default false
   */
  readonly fd?: boolean;
  /**
   * It is a remote request.
   * @default false
   */
  readonly rtr?: boolean;
}

const MAX_CLASSIC_LENGTH = 8;
export const MAX_FD_LENGTH = 64;
export const MAX_STANDARD_ID = 0x7ff;
export const MAX_EXTENDED_ID = 0x1fffffff;

/** Returns what is wrong with a frame, or `undefined` if it is valid. */
export function frameFault({ id, data, extended, fd, rtr }: CanFrame): string | undefined {
  if (!(id >>> 0 === id && id <= (extended ? MAX_EXTENDED_ID : MAX_STANDARD_ID))) {
    return `its id ${id} does not fit in ${extended ? 29 : 11} bits`;
  }
  if (fd && rtr) return "CAN FD has no remote requests";
  const limit = fd ? MAX_FD_LENGTH : MAX_CLASSIC_LENGTH;
  if (data.length > limit) return `it has ${data.length} bytes, and the limit is ${limit}`;
}

/** A copy with every field set, and with no data in a remote request. */
export function copyFrame({ id, data, extended = false, fd = false, rtr = false }: CanFrame): Required<CanFrame> {
  return { id, data: rtr ? new Uint8Array(data.length) : Uint8Array.from(data), extended, fd, rtr };
}

/**
 * The bits of the arbitration field, with the first on the wire as the highest. The lowest value wins the bus. A standard
 * frame has 11 bits of id and RTR. An extended one has 11 bits of id, SRR and IDE (both 1), 18 more bits of id and RTR.
 */
export function priorityOf({ id, extended, rtr }: CanFrame): number {
  const remote = rtr ? 1 : 0;
  return (extended ? (id >>> 18) << 21 | 3 << 19 | (id & 0x3ffff) << 1 | remote : id << 21 | remote << 20) >>> 0;
}

/** A frame as cansend takes it and candump logs it. The 4 is CANFD_FDF, which Linux sets in every FD frame. */
export function formatFrame({ id, data, extended, fd, rtr }: CanFrame): string {
  const body = rtr ? `R${data.length || ""}` : `${fd ? "#4" : ""}${data.toHex()}`;
  return `${id.toString(16).padStart(extended ? 8 : 3, "0")}#${body}`.toUpperCase();
}
