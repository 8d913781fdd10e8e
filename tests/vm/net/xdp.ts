/** An object file for `ip link set DEVICE xdpdrv object FILE section xdp`, so that the tests need no compiler. */
import { cat, u16, u32, u64 } from "../../support/bytes.ts";

const SHT_PROGBITS = 1;
const SHT_SYMTAB = 2;
const SHT_STRTAB = 3;
const SHF_ALLOC_EXECINSTR = 6;
const GLOBAL_FUNCTION = 0x12;
const ET_REL = 1;
const EM_BPF = 247;
const HEADER_SIZE = 64;
const SYMBOL_SIZE = 24;

/** `r0 = XDP_PASS; exit` */
const PROGRAM = Uint8Array.fromHex("b700000002000000" + "9500000000000000");
const NAMES = "\0.strtab\0xdp\0.symtab\0pass\0".padEnd(32, "\0");
const nameOf = (name) => u32(NAMES.indexOf(name));

const SECTIONS = [
  { name: ".strtab", type: SHT_STRTAB, bytes: new TextEncoder().encode(NAMES) },
  { name: "xdp", type: SHT_PROGBITS, flags: SHF_ALLOC_EXECINSTR, bytes: PROGRAM },
  {
    name: ".symtab",
    type: SHT_SYMTAB,
    link: 1,
    entrySize: SYMBOL_SIZE,
    bytes: cat(new Uint8Array(SYMBOL_SIZE), nameOf("pass"), u16(GLOBAL_FUNCTION, 2), u64(0), u64(PROGRAM.length)),
  },
];

/** An XDP program that passes every frame. */
export function xdpPassObject() {
  let offset = HEADER_SIZE;
  const headers = SECTIONS.map(({ name, type, flags = 0, link = 0, entrySize = 0, bytes }) => {
    const place = cat(u64(0), u64(offset), u64(bytes.length));
    offset += bytes.length;
    return cat(nameOf(name), u32(type), u64(flags), place, u32(link), u32(link), u64(8), u64(entrySize));
  });
  return cat(
    Uint8Array.fromHex("7f454c46020101".padEnd(32, "0")),
    ...[u16(ET_REL, EM_BPF), u32(1), u64(0), u64(0), u64(offset), u32(0)],
    u16(HEADER_SIZE, 0, 0, HEADER_SIZE, SECTIONS.length + 1, 1),
    ...SECTIONS.map(({ bytes }) => bytes),
    ...[new Uint8Array(HEADER_SIZE), ...headers],
  );
}
