/** RFC 6143, 7.5 Client-to-Server Messages. */
import { ProtocolError } from "../../../../mod.ts";
import type { Size } from "../../rect.ts";
import type { KeyboardTarget } from "../options.ts";
import { keyForQnum } from "../qnum.ts";
import type { ViewerInput } from "../viewer_input.ts";
import { keysymSender } from "./keysyms.ts";
import { checkFormat } from "./pixel_format.ts";
import * as P from "./protocol.ts";
import { KNOWN_ENCODINGS, type Updater } from "./updater.ts";

/** The bit of each in a pointer event's mask. A step of a wheel is a press and a release. */
const BUTTONS = [["left", 0x01], ["middle", 0x02], ["right", 0x04], ["side", 0x80]] as const;
const WHEELS = [["up", 0x08], ["down", 0x10], ["left", 0x20], ["right", 0x40]] as const;

/** Handles a viewer's messages for as long as it stays. Throws at the first one that is malformed. */
export function* handleMessages(
  updater: Updater,
  input: ViewerInput,
  scanoutSize: () => Size,
  keyboard?: KeyboardTarget,
): P.Reader<never> {
  const sendKeysym = keysymSender(input, keyboard);
  let lastMask = 0;
  while (true) {
    const { value: type } = yield* P.read(P.Byte);
    switch (type) {
      case P.SET_PIXEL_FORMAT: {
        const { pixel_format } = yield* P.read(P.SetPixelFormat);
        checkFormat(pixel_format);
        updater.setFormat(pixel_format);
        break;
      }
      case P.SET_ENCODINGS: {
        const encodings = new Set<number>();
        for (let left = (yield* P.read(P.SetEncodings)).number_of_encodings; left > 0; left--) {
          const { value } = yield* P.read(P.Word);
          if (KNOWN_ENCODINGS.has(value)) encodings.add(value);
        }
        updater.setEncodings([...encodings]);
        break;
      }
      case P.FRAMEBUFFER_UPDATE_REQUEST: {
        const { incremental, ...area } = yield* P.read(P.FramebufferUpdateRequest);
        updater.request(area, incremental !== 0);
        break;
      }
      case P.KEY_EVENT: {
        const { down_flag, key } = yield* P.read(P.KeyEvent);
        sendKeysym(key, down_flag !== 0);
        break;
      }
      case P.QEMU_CLIENT_MESSAGE: {
        const { value: subtype } = yield* P.read(P.Byte);
        if (subtype !== P.QEMU_EXTENDED_KEY_EVENT) throw new ProtocolError(`QEMU's message ${subtype} was not offered`);
        const { down_flag, keysym, keycode } = yield* P.read(P.QemuExtendedKeyEvent);
        const code = keyForQnum(keycode);
        if (code !== undefined) input.key(code, down_flag !== 0);
        else sendKeysym(keysym, down_flag !== 0);
        break;
      }
      case P.POINTER_EVENT: {
        const { button_mask, x_position, y_position } = yield* P.read(P.PointerEvent);
        input.moveTo(x_position, y_position, scanoutSize());
        for (const [button, bit] of BUTTONS) input.button(button, (button_mask & bit) !== 0);
        for (const [direction, bit] of WHEELS) if (button_mask & ~lastMask & bit) input.scroll(direction);
        lastMask = button_mask;
        break;
      }
      case P.CLIENT_CUT_TEXT: {
        // A guest has no clipboard that a GPU could reach, so the text is skipped.
        for (let left = (yield* P.read(P.ClientCutText)).length; left > 0;) {
          left -= (yield Math.min(left, P.MAX_READ)).length;
        }
        break;
      }
      default:
        throw new ProtocolError(`message type ${type} is unknown`);
    }
  }
}
