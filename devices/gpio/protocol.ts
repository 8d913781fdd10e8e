/** The structures and numbers of virtio 1.4, 5.18 GPIO Device. */
import { bytes, le16, le32, struct, u8 } from "../../mod.ts";

export const VIRTIO_ID_GPIO = 41;
export const VIRTIO_GPIO_F_IRQ = 1n << 0n;
export const EVENTQ = 1;

/** `ngpio` has 16 bits. */
export const MAX_LINES = 65_535;

export const Config = struct({ ngpio: le16, padding: bytes(2), gpio_names_size: le32 });
export const Request = struct({ type: le16, gpio: le16, value: le32 });
export const Response = struct({ status: u8, value: u8 });
export const IrqRequest = struct({ gpio: le16 });
export const IrqResponse = struct({ status: u8 });

/** Each of these stands for the constants that begin with `VIRTIO_GPIO_` and its name. */
export const MSG = {
  GET_LINE_NAMES: 1,
  GET_DIRECTION: 2,
  SET_DIRECTION: 3,
  GET_VALUE: 4,
  SET_VALUE: 5,
  SET_IRQ_TYPE: 6,
};
export const STATUS = { OK: 0, ERR: 1 };
export const DIRECTION = { NONE: 0, OUT: 1, IN: 2 };
export const IRQ_TYPE = { NONE: 0, EDGE_RISING: 1, EDGE_FALLING: 2, EDGE_BOTH: 3, LEVEL_HIGH: 4, LEVEL_LOW: 8 };
export const IRQ_STATUS = { INVALID: 0, VALID: 1 };
