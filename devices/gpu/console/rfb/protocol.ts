/** The messages of RFB: RFC 6143, and the community's "The RFB Protocol" for extensions. All numbers are big-endian. */
import { be16, be32, bytes, type Fields, type Struct, struct, u8, type ValueOf } from "../../../../mod.ts";

export const SECURITY_INVALID = 0;
export const SECURITY_NONE = 1;
export const SECURITY_VNC_AUTHENTICATION = 2;
export const SECURITY_RESULT_OK = 0;
export const SECURITY_RESULT_FAILED = 1;

/** The types of a client's messages. */
export const SET_PIXEL_FORMAT = 0;
export const SET_ENCODINGS = 2;
export const FRAMEBUFFER_UPDATE_REQUEST = 3;
export const KEY_EVENT = 4;
export const POINTER_EVENT = 5;
export const CLIENT_CUT_TEXT = 6;
export const QEMU_CLIENT_MESSAGE = 255;
export const QEMU_EXTENDED_KEY_EVENT = 0;

/** The types of a server's messages. */
export const FRAMEBUFFER_UPDATE = 0;
export const SET_COLOR_MAP_ENTRIES = 1;

export const ENCODING_RAW = 0;
export const ENCODING_ZRLE = 16;
/** Pseudo-encodings. Most are negative numbers, which are kept here as they are on the wire. */
export const ENCODING_DESKTOP_SIZE = -223 >>> 0;
export const ENCODING_CURSOR = -239 >>> 0;
export const ENCODING_QEMU_EXTENDED_KEY_EVENT = -258 >>> 0;
export const ENCODING_CURSOR_WITH_ALPHA = -314 >>> 0;
export const ENCODING_VMWARE_CURSOR = 0x574d5664;

export const Byte = struct({ value: u8 });
export const Word = struct({ value: be32 });

/** RFC 6143, 7.4 Pixel Format Data Structure. */
export const PixelFormat = struct({
  bits_per_pixel: u8,
  depth: u8,
  big_endian_flag: u8,
  true_color_flag: u8,
  red_max: be16,
  green_max: be16,
  blue_max: be16,
  red_shift: u8,
  green_shift: u8,
  blue_shift: u8,
  padding: bytes(3),
});
export type PixelFormat = Omit<ValueOf<typeof PixelFormat>, "padding">;

const Area = { x: be16, y: be16, width: be16, height: be16 };

/** The desktop's name follows, as a string. */
export const ServerInit = struct({ width: be16, height: be16, pixel_format: PixelFormat });

// A client's messages, after the byte with their type.
export const SetPixelFormat = struct({ padding: bytes(3), pixel_format: PixelFormat });
export const SetEncodings = struct({ padding: u8, number_of_encodings: be16 });
export const FramebufferUpdateRequest = struct({ incremental: u8, ...Area });
export const KeyEvent = struct({ down_flag: u8, padding: be16, key: be32 });
export const PointerEvent = struct({ button_mask: u8, x_position: be16, y_position: be16 });
export const ClientCutText = struct({ padding: bytes(3), length: be32 });
export const QemuExtendedKeyEvent = struct({ down_flag: be16, keysym: be32, keycode: be32 });

// A server's messages, and their parts.
export const FramebufferUpdate = struct({ message_type: u8, padding: u8, number_of_rectangles: be16 });
export const Rectangle = struct({ ...Area, encoding_type: be32 });
export const SetColorMapEntries = struct({ message_type: u8, padding: u8, first_color: be16, number_of_colors: be16 });
export const Color = struct({ red: be16, green: be16, blue: be16 });

/** A step of the protocol. It yields how many bytes it needs next, at most {@link MAX_READ}, and is resumed with them. */
export type Reader<Result = void> = Generator<number, Result, Uint8Array>;
export const MAX_READ = 1024;

export function* read<F extends Fields>(structure: Struct<F>): Reader<ValueOf<Struct<F>>> {
  return structure.decode(yield structure.size);
}

export function concat(...parts: readonly Uint8Array[]): Uint8Array<ArrayBuffer> {
  const joined = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((at, part) => (joined.set(part, at), at + part.length), 0);
  return joined;
}

/** A text with its length in front. */
export function encodeString(text: string): Uint8Array {
  const encoded = new TextEncoder().encode(text);
  return concat(Word.encode({ value: encoded.length }), encoded);
}
