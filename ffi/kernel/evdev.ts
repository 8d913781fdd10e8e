import { check, SystemError } from "../libc/errno.ts";
import { type Fd, O_NONBLOCK } from "../libc/fd.ts";
import { O_NOCTTY, O_RDONLY, O_RDWR, open } from "../libc/file.ts";
import { libc } from "../libc/libc.ts";

/** The numbers of the ioctls that read, all of type 'E'. */
const EVIOCGVERSION = 0x01;
const EVIOCGID = 0x02;
const EVIOCGNAME = 0x06;
const EVIOCGUNIQ = 0x08;
const EVIOCGPROP = 0x09;
const EVIOCGMTSLOTS = 0x0a;
const EVIOCGKEY = 0x18;
const EVIOCGSW = 0x1b;
const EVIOCGBIT = 0x20;
const EVIOCGABS = 0x40;
const EVIOCGRAB = 0x40044590;

/** Enough for every bitmap and for as much of a string as virtio carries. */
const ANSWER_SIZE = 128;
/** `struct input_event`: a time, then the type, the code and the value. */
const EVENT_SIZE = 24;
const EVENTS_PER_READ = 256;

export interface RawEvent {
  readonly type: number;
  readonly code: number;
  readonly value: number;
}

/** An open /dev/input/event node. */
export class Evdev implements Disposable {
  readonly fd: Fd;
  /** Without the right to write, its LEDs and sounds cannot be set. */
  readonly writable: boolean;
  readonly #path: string;
  readonly #inbox = new Uint8Array(EVENTS_PER_READ * EVENT_SIZE);

  constructor(path: string) {
    this.#path = path;
    [this.fd, this.writable] = openNode(path);
    try {
      this.#ask(EVIOCGVERSION, new Int32Array(1));
    } catch (cause) {
      this.fd.close();
      throw new TypeError(`Cannot use ${path}: it is not an evdev node. Give one of /dev/input/event*`, { cause });
    }
  }

  #ask<T extends Uint8Array | Uint16Array | Int32Array>(number: number, answer: T): T {
    const request = (0x80000000 | answer.byteLength << 16 | 0x4500 | number) >>> 0;
    check(libc().ioctl(this.fd.raw, request, answer), `ask ${this.#path} about itself`);
    return answer;
  }

  #text(number: number): string {
    try {
      return new TextDecoder().decode(this.#ask(number, new Uint8Array(ANSWER_SIZE))).split("\0")[0];
    } catch (error) {
      if (SystemError.is(error, "ENOENT")) return "";
      throw error;
    }
  }

  #bits(number: number): number[] {
    const bitmap = this.#ask(number, new Uint8Array(ANSWER_SIZE));
    return Array.from({ length: 8 * ANSWER_SIZE }, (_, bit) => bit).filter((bit) => bitmap[bit >> 3] >> (bit & 7) & 1);
  }

  name(): string {
    return this.#text(EVIOCGNAME);
  }

  serial(): string {
    return this.#text(EVIOCGUNIQ);
  }

  ids(): { bus: number; vendor: number; product: number; version: number } {
    const [bus, vendor, product, version] = this.#ask(EVIOCGID, new Uint16Array(4));
    return { bus, vendor, product, version };
  }

  properties(): number[] {
    return this.#bits(EVIOCGPROP);
  }

  /** The codes that it has of one type of event. For type 0 these are the types. */
  codes(type: number): number[] {
    return this.#bits(EVIOCGBIT + type);
  }

  axis(code: number): { value: number; min: number; max: number; fuzz: number; flat: number; resolution: number } {
    const [value, min, max, fuzz, flat, resolution] = this.#ask(EVIOCGABS + code, new Int32Array(6));
    return { value, min, max, fuzz, flat, resolution };
  }

  /** The value of a multitouch axis in each slot. */
  slots(code: number, count: number): Int32Array {
    return this.#ask(EVIOCGMTSLOTS, new Int32Array(1 + count).fill(code, 0, 1)).subarray(1);
  }

  /** This also removes the key events that wait to be read, which it supersedes. */
  pressedKeys(): number[] {
    return this.#bits(EVIOCGKEY);
  }

  closedSwitches(): number[] {
    return this.#bits(EVIOCGSW);
  }

  /** Keeps the events from everyone else, until the node is closed. */
  grab(): void {
    try {
      check(libc().ioctlValue(this.fd.raw, EVIOCGRAB, 1n), `grab ${this.#path}`);
    } catch (error) {
      if (SystemError.is(error, "EBUSY")) error.message += ". Another program has grabbed it: end that one";
      throw error;
    }
  }

  /** Throws once the device is unplugged. */
  read(): RawEvent[] {
    const view = new DataView(this.#inbox.buffer);
    return Array.from({ length: (this.fd.read(this.#inbox) ?? 0) / EVENT_SIZE }, (_, i) => ({
      type: view.getUint16(i * EVENT_SIZE + 16, true),
      code: view.getUint16(i * EVENT_SIZE + 18, true),
      value: view.getInt32(i * EVENT_SIZE + 20, true),
    }));
  }

  write(events: readonly RawEvent[]): void {
    const words = events.flatMap(({ type, code, value }) => [0, 0, 0, 0, type | code << 16, value]);
    this.fd.write(new Uint8Array(Int32Array.from(words).buffer));
  }

  [Symbol.dispose](): void {
    this.fd.close();
  }
}

function openNode(path: string): [fd: Fd, writable: boolean] {
  try {
    return [open(path, O_RDWR | O_NONBLOCK | O_NOCTTY), true];
  } catch {
    try {
      return [open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY), false];
    } catch (error) {
      if (SystemError.is(error, "EACCES", "EPERM")) error.message += ". Join the group that owns it, usually input";
      if (SystemError.is(error, "ENOENT")) error.message += ". /proc/bus/input/devices lists the devices";
      throw error;
    }
  }
}
