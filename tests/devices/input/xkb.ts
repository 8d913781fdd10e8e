/** What a guest's desktop would make of key events: libxkbcommon's state machine, and X11's table of dead keys. */
import { existsSync } from "node:fs";
import { addressOf, cString } from "../../../ffi/libc/libc.ts";

const COMPOSE_FILE = "/usr/share/X11/locale/en_US.UTF-8/Compose";
const [XKB_COMPOSE_NOTHING, XKB_COMPOSE_COMPOSED, XKB_COMPOSE_FORMAT_TEXT_V1] = [0, 2, 1];
const call = (result, ...parameters) => ({ parameters, result });

function open() {
  try {
    return Deno.dlopen("libxkbcommon.so.0", {
      xkb_context_new: call("pointer", "i32"),
      xkb_keymap_new_from_names: call("pointer", "pointer", "buffer", "i32"),
      xkb_state_new: call("pointer", "pointer"),
      xkb_state_update_key: call("i32", "pointer", "u32", "i32"),
      xkb_state_key_get_one_sym: call("u32", "pointer", "u32"),
      xkb_state_key_get_utf8: call("i32", "pointer", "u32", "buffer", "usize"),
      xkb_compose_table_new_from_buffer: call("pointer", "pointer", "buffer", "usize", "buffer", "i32", "i32"),
      xkb_compose_state_new: call("pointer", "pointer", "i32"),
      xkb_compose_state_feed: call("i32", "pointer", "u32"),
      xkb_compose_state_get_status: call("i32", "pointer"),
      xkb_compose_state_get_utf8: call("i32", "pointer", "buffer", "usize"),
    }).symbols;
  } catch {
    return undefined;
  }
}

const xkb = open();
export const whyNoXkb = xkb && existsSync(COMPOSE_FILE) && existsSync("/usr/share/X11/xkb/symbols/de")
  ? undefined
  : "it needs the packages libxkbcommon0, xkb-data and libx11-data";

/** Returns a function that takes key events, and returns the text that they type. */
export function desktop(name: string) {
  const context = xkb.xkb_context_new(0);
  const [layout, variant = ""] = name.split(/[()]/);
  const names = ["evdev", "pc105", layout, variant, ""].map(cString);
  const state = xkb.xkb_state_new(xkb.xkb_keymap_new_from_names(context, BigUint64Array.from(names, addressOf), 0));
  const file = Deno.readFileSync(COMPOSE_FILE);
  const table = xkb.xkb_compose_table_new_from_buffer(
    context,
    file,
    file.length,
    cString("C"),
    XKB_COMPOSE_FORMAT_TEXT_V1,
    0,
  );
  const compose = xkb.xkb_compose_state_new(table, 0);
  const utf8 = new Uint8Array(64);
  return (events) => {
    let text = "";
    for (const { code, value } of events) {
      if (value && xkb.xkb_compose_state_feed(compose, xkb.xkb_state_key_get_one_sym(state, code + 8))) {
        const status = xkb.xkb_compose_state_get_status(compose);
        const length = status === XKB_COMPOSE_NOTHING
          ? xkb.xkb_state_key_get_utf8(state, code + 8, utf8, utf8.length)
          : status === XKB_COMPOSE_COMPOSED
          ? xkb.xkb_compose_state_get_utf8(compose, utf8, utf8.length)
          : 0;
        text += new TextDecoder().decode(utf8.subarray(0, length));
      }
      xkb.xkb_state_update_key(state, code + 8, value);
    }
    return text;
  };
}
