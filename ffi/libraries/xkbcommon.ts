/** Keyboard layouts, from libxkbcommon. The library is opened on first use. */
import { addressOf, cString, openLibrary } from "../libc/libc.ts";

const SYMBOLS = {
  xkb_context_new: { parameters: [/* flags */ "i32"], result: "pointer" },
  xkb_context_unref: { parameters: ["pointer"], result: "void" },
  xkb_context_set_log_level: { parameters: ["pointer", "i32"], result: "void" },
  xkb_context_include_path_append_default: { parameters: ["pointer"], result: "i32" },
  xkb_keymap_new_from_names: { parameters: ["pointer", /* xkb_rule_names */ "buffer", "i32"], result: "pointer" },
  xkb_keymap_unref: { parameters: ["pointer"], result: "void" },
  xkb_state_new: { parameters: [/* keymap */ "pointer"], result: "pointer" },
  xkb_state_unref: { parameters: ["pointer"], result: "void" },
  xkb_state_update_key: { parameters: ["pointer", /* keycode */ "u32", /* direction */ "i32"], result: "i32" },
  xkb_state_key_get_one_sym: { parameters: ["pointer", /* keycode */ "u32"], result: "u32" },
  xkb_keysym_to_utf32: { parameters: ["u32"], result: "u32" },
} as const satisfies Deno.ForeignLibraryInterface;

const XKB_CONTEXT_NO_DEFAULT_INCLUDES = 1;
const XKB_CONTEXT_NO_ENVIRONMENT_NAMES = 2;
const XKB_LOG_LEVEL_CRITICAL = 10;
const XKB_KEY_DOWN = 1;
/** XKB's key codes are Linux's plus this. */
const EVDEV_OFFSET = 8;
/** A layout and perhaps its variant, as in `de(nodeadkeys)`. XKB gives `,`, `+`, `:` and `/` meanings of their own. */
const LAYOUT_NAME = /^([\w-]+)(?:\(([\w-]+)\))?$/;

let symbols: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] | undefined;
/** The strings that the last `xkb_rule_names` points to. The collector must not free them during the call. */
let ruleNames: Uint8Array[];

function xkb(): NonNullable<typeof symbols> {
  return symbols ??= openLibrary("libxkbcommon.so.0", "the package libxkbcommon0", SYMBOLS);
}

/** What a key stands for. */
export interface KeySymbol {
  /** As in xkbcommon-keysyms.h, or 0 for none. */
  readonly keysym: number;
  /** A modifier or a dead key has none. */
  readonly character: string | undefined;
}

/** One layout on a PC's keyboard. */
export class Keymap implements Disposable {
  #keymap: Deno.PointerValue;

  /** Throws `NotFound` if the library or its layouts are not installed, and `RangeError` if this one is unknown. */
  constructor(name: string) {
    const [, layout, variant = ""] = LAYOUT_NAME.exec(name) ?? [];
    this.#keymap = layout ? compile(layout, variant) : null;
    if (this.#keymap) return;
    const action = `Cannot use the layout ${JSON.stringify(name)}`;
    const us = compile("us", "");
    xkb().xkb_keymap_unref(us);
    if (!us) throw new Deno.errors.NotFound(`${action}: XKB has no layouts. Install xkb-data, as Debian calls it`);
    throw new RangeError(
      `${action}: XKB does not know it. Give one such as de, gb or ch(fr). /usr/share/X11/xkb/rules/evdev.lst lists them`,
    );
  }

  /** What each of `keys` stands for while the keys in `held` are down. Both have Linux's codes. */
  symbolsOf(keys: readonly number[], held: readonly number[]): KeySymbol[] {
    const state = xkb().xkb_state_new(this.#keymap);
    if (!state) throw new Error("Cannot read the layout: out of memory");
    for (const code of held) xkb().xkb_state_update_key(state, code + EVDEV_OFFSET, XKB_KEY_DOWN);
    const keysyms = keys.map((code) => xkb().xkb_state_key_get_one_sym(state, code + EVDEV_OFFSET));
    xkb().xkb_state_unref(state);
    return keysyms.map((keysym) => {
      const codePoint = xkb().xkb_keysym_to_utf32(keysym);
      return { keysym, character: codePoint ? String.fromCodePoint(codePoint) : undefined };
    });
  }

  [Symbol.dispose](): void {
    xkb().xkb_keymap_unref(this.#keymap);
    this.#keymap = null;
  }
}

function compile(layout: string, variant: string): Deno.PointerValue {
  // The folders are added only once the log is quiet, since the library would print on standard error.
  const context = xkb().xkb_context_new(XKB_CONTEXT_NO_DEFAULT_INCLUDES | XKB_CONTEXT_NO_ENVIRONMENT_NAMES);
  if (!context) return null;
  xkb().xkb_context_set_log_level(context, XKB_LOG_LEVEL_CRITICAL);
  xkb().xkb_context_include_path_append_default(context);
  ruleNames = [/* rules */ "evdev", /* model */ "pc105", layout, variant, /* options */ ""].map(cString);
  const keymap = xkb().xkb_keymap_new_from_names(context, BigUint64Array.from(ruleNames, addressOf), 0);
  xkb().xkb_context_unref(context);
  return keymap;
}
