/**
 * QEMU's key numbers, which VNC's extended key events and D-Bus both use. A qnum is the key's PC/XT scan code, with the
 * top bit set in place of an 0xe0 prefix.
 */

/** Linux took its first key codes from the scan codes: Esc to the keypad's dot, and the three keys up to F12. */
const isSameInLinux = (qnum: number) => qnum >= 0x01 && qnum <= 0x53 || qnum >= 0x56 && qnum <= 0x58;

/** Linux's code for each other key. */
const KEYS: Readonly<Record<number, number>> = {
  0x54: 99, // SYSRQ
  0x55: 186, // F16
  0x59: 117, // KPEQUAL
  0x5a: 190, // F20
  0x5d: 183, // F13
  0x5e: 184, // F14
  0x5f: 185, // F15
  0x64: 134, // OPEN
  0x65: 135, // PASTE
  0x6d: 193, // F23
  0x6f: 194, // F24
  0x70: 93, // KATAKANAHIRAGANA
  0x71: 123, // HANJA
  0x72: 122, // HANGEUL
  0x73: 89, // RO
  0x74: 191, // F21
  0x76: 85, // ZENKAKUHANKAKU
  0x77: 91, // HIRAGANA
  0x78: 90, // KATAKANA
  0x79: 92, // HENKAN
  0x7b: 94, // MUHENKAN
  0x7d: 124, // YEN
  0x7e: 121, // KPCOMMA
  0x83: 187, // F17
  0x84: 189, // F19
  0x85: 129, // AGAIN
  0x86: 130, // PROPS
  0x87: 131, // UNDO
  0x90: 165, // PREVIOUSSONG
  0x99: 163, // NEXTSONG
  0x9c: 96, // KPENTER
  0x9d: 97, // RIGHTCTRL
  0xa0: 113, // MUTE
  0xa1: 140, // CALC
  0xa2: 164, // PLAYPAUSE
  0xa4: 166, // STOPCD
  0xa5: 205, // SUSPEND
  0xae: 114, // VOLUMEDOWN
  0xb0: 115, // VOLUMEUP
  0xb2: 172, // HOMEPAGE
  0xb5: 98, // KPSLASH
  0xb7: 99, // SYSRQ, as Print Screen sends it
  0xb8: 100, // RIGHTALT
  0xbc: 137, // CUT
  0xc1: 136, // FIND
  0xc6: 119, // PAUSE
  0xc7: 102, // HOME
  0xc8: 103, // UP
  0xc9: 104, // PAGEUP
  0xcb: 105, // LEFT
  0xcd: 106, // RIGHT
  0xcf: 107, // END
  0xd0: 108, // DOWN
  0xd1: 109, // PAGEDOWN
  0xd2: 110, // INSERT
  0xd3: 111, // DELETE
  0xdb: 125, // LEFTMETA
  0xdc: 126, // RIGHTMETA
  0xdd: 127, // COMPOSE
  0xde: 116, // POWER
  0xdf: 142, // SLEEP
  0xe3: 143, // WAKEUP
  0xe5: 217, // SEARCH
  0xe6: 156, // BOOKMARKS
  0xe7: 173, // REFRESH
  0xe8: 128, // STOP
  0xe9: 159, // FORWARD
  0xea: 158, // BACK
  0xeb: 157, // COMPUTER
  0xec: 155, // MAIL
  0xed: 226, // MEDIA
  0xf5: 138, // HELP
  0xf6: 179, // KPLEFTPAREN
  0xf7: 188, // F18
  0xf8: 133, // COPY
  0xf9: 192, // F22
  0xfb: 180, // KPRIGHTPAREN
  0xfd: 162, // EJECTCLOSECD
};

/** Linux's code for a key, or `undefined` if the key is unknown. */
export function keyForQnum(qnum: number): number | undefined {
  return isSameInLinux(qnum) ? qnum : KEYS[qnum];
}
