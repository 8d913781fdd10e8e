/** Real input devices, for use inside a guest only. */
import { check } from "../../../ffi/libc/errno.ts";
import { type Fd, O_NONBLOCK } from "../../../ffi/libc/fd.ts";
import { O_RDWR, open } from "../../../ffi/libc/file.ts";
import { libc } from "../../../ffi/libc/libc.ts";
import { eventsOf } from "../../devices/input/support.ts";
import { ascii, cat, u16, u32 } from "../../support/mod.ts";

const UI_DEV_CREATE = 0x5501;
const UI_DEV_SETUP = 0x405c5503;
const UI_ABS_SETUP = 0x401c5504;
const UI_SET_EVBIT = 0x40045564;
const UI_SET_PROPBIT = 0x4004556e;
/** UI_SET_KEYBIT and the like, by type of event, as distances from UI_SET_EVBIT. */
const CODE_SETTERS = { 1: 1, 2: 2, 4: 4, 5: 9, 0x11: 5, 0x12: 6 };
const UI_SET_PHYS = 0x4008556c;
const UI_GET_SYSNAME = 0x8040552c;
const EVENT_SIZE = 24;

export interface Capabilities {
  events: Record<number, number[]>;
  /** The minimum, the maximum, the fuzz, the flat and the resolution. */
  axes?: Record<number, number[]>;
  properties?: number[];
  port?: string;
}

/** The events that wait on an evdev node or on uinput, without the ends of reports. */
export function waitingEvents(fd: Fd): string[] {
  const words = new Int32Array(64 * EVENT_SIZE / 4);
  const count = (fd.read(new Uint8Array(words.buffer)) ?? 0) / EVENT_SIZE;
  return Array.from({ length: count }, (_, i) => words.subarray(6 * i + 4))
    .map(([kind, value]) => `${kind & 0xffff}:${kind >>> 16}:${value}`)
    .filter((event) => !event.startsWith("0:0:"));
}

export function nodeIn(sysFolder: string): string {
  return `/dev/input/${[...Deno.readDirSync(sysFolder)].find(({ name }) => name.startsWith("event"))!.name}`;
}

/** Disposing of it unplugs it. */
export class Uinput implements Disposable {
  readonly fd = open("/dev/uinput", O_RDWR | O_NONBLOCK);
  readonly path: string;

  constructor({ events, axes = {}, properties = [], port = "" }: Capabilities) {
    const set = (request, value) => check(libc().ioctlValue(this.fd.raw, request, BigInt(value)), "set a bit");
    const call = (request, bytes) => (check(libc().ioctl(this.fd.raw, request, bytes), "set up uinput"), bytes);
    for (const [type, codes] of Object.entries(events)) {
      set(UI_SET_EVBIT, type);
      for (const code of codes) set(UI_SET_EVBIT + CODE_SETTERS[type], code);
    }
    for (const [code, [min, max, fuzz = 0, flat = 0, resolution = 0]] of Object.entries(axes)) {
      set(UI_SET_EVBIT, 3);
      call(UI_ABS_SETUP, u32(Number(code), 0, min, max, fuzz, flat, resolution));
    }
    for (const property of properties) set(UI_SET_PROPBIT, property);
    if (port) call(UI_SET_PHYS, ascii(`${port}\0`));
    call(UI_DEV_SETUP, cat(u16(3, 0x1234, 0xabcd, 0x111), ascii("Test device".padEnd(80, "\0")), u32(0)));
    set(UI_DEV_CREATE, 0);
    const [name] = new TextDecoder().decode(call(UI_GET_SYSNAME, new Uint8Array(64))).split("\0");
    this.path = nodeIn(`/sys/class/input/${name}`);
  }

  /** All of them are in the kernel's buffer before a back end in this process can read any. */
  emit(...reports: string[]): void {
    const events = reports.flatMap((report) => eventsOf(`${report} 0:0:0`));
    const words = events.flatMap(({ type, code, value }) => [0, 0, 0, 0, type | code << 16, value]);
    this.fd.write(new Uint8Array(Int32Array.from(words).buffer));
  }

  [Symbol.dispose](): void {
    this.fd.close();
  }
}
