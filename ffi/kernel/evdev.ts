import { check, SystemError } from "../libc/errno.ts";
import { type Fd, O_NONBLOCK } from "../libc/fd.ts";
import { O_NOCTTY, O_RDONLY, O_RDWR, open, readAll } from "../libc/file.ts";
import { libc } from "../libc/libc.ts";

/** The direction and the type of an ioctl that reads from evdev. A request adds its number and its size to this. */
const EVIOC_READ = 0x80004500;
const IOC_SIZESHIFT = 16;
/** The numbers of those ioctls. */
const EVIOCGVERSION = 0x01;
const EVIOCGID = 0x02;
const EVIOCGNAME = 0x06;
const EVIOCGPHYS = 0x07;
const EVIOCGUNIQ = 0x08;
const EVIOCGPROP = 0x09;
const EVIOCGMTSLOTS = 0x0a;
const EVIOCGKEY = 0x18;
const EVIOCGSW = 0x1b;
const EVIOCGBIT = 0x20;
const EVIOCGABS = 0x40;
/** This one is a whole request. */
const EVIOCGRAB = 0x40044590;

/** Enough for every bitmap and for as much of a string as virtio carries. */
const ANSWER_SIZE = 128;

const DEVICE_LIST = "/proc/bus/input/devices";
/** Room for over 500 devices. */
const MAX_DEVICE_LIST_SIZE = 256 * 1024;

/** An open /dev/input/event node and its ioctls. Events are read from and written to `fd`. */
export class Evdev implements Disposable {
  readonly fd: Fd;
  /** Without the right to write, its LEDs and sounds cannot be set. */
  readonly writable: boolean;
  readonly path: string;

  constructor(path: string) {
    this.path = path;
    [this.fd, this.writable] = openNode(path);
    try {
      this.#query(EVIOCGVERSION, new Int32Array(1));
    } catch (cause) {
      this.fd.close();
      throw new TypeError(`Cannot use ${path}: it is not an evdev node. Give one of /dev/input/event*`, { cause });
    }
  }

  #query<T extends Uint8Array | Uint16Array | Int32Array>(number: number, answer: T): T {
    const request = (EVIOC_READ | answer.byteLength << IOC_SIZESHIFT | number) >>> 0;
    check(libc().ioctl(this.fd.raw, request, answer), `ask ${this.path} about itself`);
    return answer;
  }

  #text(number: number): string {
    try {
      return new TextDecoder().decode(this.#query(number, new Uint8Array(ANSWER_SIZE))).split("\0")[0];
    } catch (error) {
      if (SystemError.is(error, "ENOENT")) return "";
      throw error;
    }
  }

  #bits(number: number): number[] {
    const bitmap = this.#query(number, new Uint8Array(ANSWER_SIZE));
    return Array.from({ length: 8 * ANSWER_SIZE }, (_, bit) => bit).filter((bit) => bitmap[bit >> 3] >> (bit & 7) & 1);
  }

  name(): string {
    return this.#text(EVIOCGNAME);
  }

  /** Where it is plugged in, such as `usb-0000:00:14.0-2/input0`. */
  port(): string {
    return this.#text(EVIOCGPHYS);
  }

  serial(): string {
    return this.#text(EVIOCGUNIQ);
  }

  ids(): { bus: number; vendor: number; product: number; version: number } {
    const [bus, vendor, product, version] = this.#query(EVIOCGID, new Uint16Array(4));
    return { bus, vendor, product, version };
  }

  properties(): number[] {
    return this.#bits(EVIOCGPROP);
  }

  /** The device's codes for one type of event. For type 0 it returns the device's types. */
  codes(type: number): number[] {
    return this.#bits(EVIOCGBIT + type);
  }

  axis(code: number): { value: number; min: number; max: number; fuzz: number; flat: number; resolution: number } {
    const [value, min, max, fuzz, flat, resolution] = this.#query(EVIOCGABS + code, new Int32Array(6));
    return { value, min, max, fuzz, flat, resolution };
  }

  /** The value of a multitouch axis in each slot. */
  slots(code: number, count: number): Int32Array {
    return this.#query(EVIOCGMTSLOTS, new Int32Array(1 + count).fill(code, 0, 1)).subarray(1);
  }

  /** With this call Linux also discards the key events that wait to be read, because the result includes them. */
  pressedKeys(): number[] {
    return this.#bits(EVIOCGKEY);
  }

  closedSwitches(): number[] {
    return this.#bits(EVIOCGSW);
  }

  /** Keeps the events from everyone else, until {@link ungrab} or until the node is closed. */
  grab(): void {
    try {
      check(libc().ioctlValue(this.fd.raw, EVIOCGRAB, 1n), `grab ${this.path}`);
    } catch (error) {
      if (SystemError.is(error, "EBUSY")) error.message += ". Another program has grabbed it: end that one";
      throw error;
    }
  }

  ungrab(): void {
    // This fails only if the node is not grabbed or the device has gone.
    libc().ioctlValue(this.fd.raw, EVIOCGRAB, 0n);
  }

  [Symbol.dispose](): void {
    this.fd.close();
  }
}

export interface ListedDevice {
  readonly name: string;
  readonly port: string;
  /** Its folder in sysfs. That is a new one each time that a device is plugged in, whereas nodes are reused. */
  readonly sysfs: string;
  readonly path: string;
}

/** The devices that have an evdev node, without opening any. There are none if Linux's list cannot be read. */
export function listDevices(): ListedDevice[] {
  let list: string;
  try {
    using fd = open(DEVICE_LIST, O_RDONLY);
    list = new TextDecoder().decode(readAll(fd, DEVICE_LIST, MAX_DEVICE_LIST_SIZE));
  } catch {
    return [];
  }
  const entries = list.matchAll(/^N: Name="(.*)"\nP: Phys=(.*)\nS: Sysfs=(.*)\nU: .*\nH: .*\b(event\d+)/gm);
  return Array.from(entries, ([, name, port, sysfs, node]) => ({ name, port, sysfs, path: `/dev/input/${node}` }));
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
