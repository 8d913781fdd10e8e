/** Version 2 of Linux's GPIO character device (`linux/gpio.h`), which came with Linux 5.10. */
import { check, checkReady, SystemError } from "../libc/errno.ts";
import { Fd, O_NONBLOCK } from "../libc/fd.ts";
import { O_NOCTTY, O_RDWR, open } from "../libc/file.ts";
import { cString, libc } from "../libc/libc.ts";

const GPIO_GET_CHIPINFO_IOCTL = 0x8044b401;
const GPIO_V2_GET_LINEINFO_IOCTL = 0xc100b405;
const GPIO_V2_GET_LINE_IOCTL = 0xc250b407;
const GPIO_V2_LINE_SET_CONFIG_IOCTL = 0xc110b40d;
const GPIO_V2_LINE_GET_VALUES_IOCTL = 0xc010b40e;
const GPIO_V2_LINE_SET_VALUES_IOCTL = 0xc010b40f;

export const GPIO_V2_LINE_FLAG_INPUT = 1 << 2;
export const GPIO_V2_LINE_FLAG_OUTPUT = 1 << 3;
export const GPIO_V2_LINE_FLAG_EDGE_RISING = 1 << 4;
export const GPIO_V2_LINE_FLAG_EDGE_FALLING = 1 << 5;
const GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES = 2;
const GPIO_MAX_NAME_SIZE = 32;

/** The size of each structure, and the offsets of the fields that are used here. */
const CHIP_INFO = { size: 68, lines: 64 };
const LINE_INFO = { size: 256, name: 0, offset: 64 };
const LINE_CONFIG = { size: 272, flags: 0, num_attrs: 8, attr_id: 32, attr_values: 40, attr_mask: 48 };
const LINE_REQUEST = { size: 592, offsets: 0, consumer: 256, config: 288, num_lines: 560, fd: 588 };
const LINE_EVENT_SIZE = 48;

/** What `gpioinfo` on the host shows as the user of a line. */
const CONSUMER = "vhost-user-gpio";
/** Linux keeps 16 events for a request of one line. */
const events = new Uint8Array(16 * LINE_EVENT_SIZE);

/** An open /dev/gpiochip node. */
export class Gpiochip implements Disposable {
  readonly #fd: Fd;
  readonly #path: string;
  /** The name of each line, or "" for one that has none. */
  readonly names: readonly string[];

  constructor(path: string) {
    using setup = new DisposableStack();
    this.#path = path;
    this.#fd = setup.use(open(path, O_RDWR | O_NONBLOCK | O_NOCTTY));
    this.names = Array.from({ length: this.#countLines() }, (_, offset) => this.#nameOf(offset));
    setup.move();
  }

  #countLines(): number {
    const info = new DataView(new ArrayBuffer(CHIP_INFO.size));
    try {
      check(libc().ioctl(this.#fd.raw, GPIO_GET_CHIPINFO_IOCTL, info), `use ${this.#path}`);
    } catch (cause) {
      if (!SystemError.is(cause, "E25", "EINVAL")) throw cause; // 25 is ENOTTY.
      throw new TypeError(`Cannot use ${this.#path}: it is not a GPIO chip. Give one of /dev/gpiochip*`, { cause });
    }
    return info.getUint32(CHIP_INFO.lines, true);
  }

  #nameOf(offset: number): string {
    const info = new DataView(new ArrayBuffer(LINE_INFO.size));
    info.setUint32(LINE_INFO.offset, offset, true);
    check(libc().ioctl(this.#fd.raw, GPIO_V2_GET_LINEINFO_IOCTL, info), `ask ${this.#path} about line ${offset}`);
    return new TextDecoder().decode(new Uint8Array(info.buffer, LINE_INFO.name, GPIO_MAX_NAME_SIZE)).split("\0")[0];
  }

  /** Claims a line. Flags of 0 leave its direction as it is. `value` is the first value of an output. */
  request(offset: number, flags: number, value: number): LineRequest {
    const name = `line ${offset} of ${this.#path}`;
    const bytes = new Uint8Array(LINE_REQUEST.size);
    const view = new DataView(bytes.buffer);
    view.setUint32(LINE_REQUEST.offsets, offset, true);
    view.setUint32(LINE_REQUEST.num_lines, 1, true);
    bytes.set(cString(CONSUMER), LINE_REQUEST.consumer);
    bytes.set(lineConfig(flags, value), LINE_REQUEST.config);
    check(libc().ioctl(this.#fd.raw, GPIO_V2_GET_LINE_IOCTL, bytes), `claim ${name}`);
    return new LineRequest(new Fd(view.getInt32(LINE_REQUEST.fd, true)), name);
  }

  [Symbol.dispose](): void {
    this.#fd.close();
  }
}

/** One claimed line. Its fd is readable while edges wait. */
export class LineRequest implements Disposable {
  readonly fd: Fd;
  readonly #name: string;

  constructor(fd: Fd, name: string) {
    this.fd = fd;
    this.#name = name;
    fd.setNonblocking();
  }

  configure(flags: number, value: number): void {
    this.#call(GPIO_V2_LINE_SET_CONFIG_IOCTL, lineConfig(flags, value), "configure");
  }

  get(): 0 | 1 {
    const values = BigUint64Array.of(/* bits */ 0n, /* mask */ 1n);
    this.#call(GPIO_V2_LINE_GET_VALUES_IOCTL, values, "read");
    return values[0] ? 1 : 0;
  }

  set(value: number): void {
    this.#call(GPIO_V2_LINE_SET_VALUES_IOCTL, BigUint64Array.of(BigInt(value), 1n), "set");
  }

  /** Takes the edges that wait, and returns their count. */
  takeEdges(): number {
    return (checkReady(libc().read(this.fd.raw, events, events.length), `watch ${this.#name}`) ?? 0) / LINE_EVENT_SIZE;
  }

  #call(request: number, argument: BufferSource, verb: string): void {
    check(libc().ioctl(this.fd.raw, request, argument), `${verb} ${this.#name}`);
  }

  [Symbol.dispose](): void {
    this.fd.close();
  }
}

/** Each number fits in the first byte of its little-endian field. */
function lineConfig(flags: number, value: number): Uint8Array<ArrayBuffer> {
  const config = new Uint8Array(LINE_CONFIG.size);
  config[LINE_CONFIG.flags] = flags;
  if (flags & GPIO_V2_LINE_FLAG_OUTPUT) {
    config[LINE_CONFIG.num_attrs] = 1;
    config[LINE_CONFIG.attr_id] = GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES;
    config[LINE_CONFIG.attr_values] = value;
    config[LINE_CONFIG.attr_mask] = 1;
  }
  return config;
}
