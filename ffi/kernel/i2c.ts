/** Linux's I2C character device (`linux/i2c-dev.h` and `linux/i2c.h`). */
import { check, SystemError } from "../libc/errno.ts";
import { Fd, O_NONBLOCK } from "../libc/fd.ts";
import { O_NOCTTY, O_RDONLY, O_RDWR, open, readAll } from "../libc/file.ts";
import { addressOf, libc, openLibrary } from "../libc/libc.ts";

const I2C_SLAVE = 0x0703;
const I2C_FUNCS = 0x0705;
const I2C_RDWR = 0x0707;
const I2C_SMBUS = 0x0720;
const I2C_M_RD = 1;

/** The size of each structure, and the offsets of its fields. */
const MSG = { size: 16, addr: 0, flags: 2, len: 4, buf: 8 };
const RDWR_DATA = { size: 16, msgs: 0, nmsgs: 8 };
const SMBUS_IOCTL_DATA = { size: 16, read_write: 0, command: 1, protocol: 4, data: 8 };
const SMBUS_DATA_SIZE = 34;
const DIRENT = { d_reclen: 16, d_name: 19 };

const DEVICES = "/sys/bus/i2c/devices";
const PAGE_SIZE = 4096;

const SYMBOLS = {
  ioctlOffThread: { name: "ioctl", parameters: ["i32", "u32", "buffer"], result: "i32", nonblocking: true },
  getdents64: { parameters: ["i32", "buffer", /* length */ "u32"], result: "i32" },
} as const satisfies Deno.ForeignLibraryInterface;

let symbols: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] | undefined;
const calls = () => symbols ??= openLibrary("libc.so.6", "the package libc6", SYMBOLS);

/** One read or write, from a start condition to the next start or stop. A read fills `data`. */
export interface I2cMessage {
  readonly address: number;
  readonly read: boolean;
  readonly data: Uint8Array;
}

/**
 * An open /dev/i2c node. A transfer can take seconds, so it runs on another thread. `errno` is per thread, and so the
 * reason for a failed transfer is lost. Make one transfer at a time.
 */
export class I2cDev implements Disposable {
  readonly #fd: Fd;
  readonly path: string;
  /** The adapter's `I2C_FUNC_` bits. */
  readonly functionality: number;

  constructor(path: string) {
    using setup = new DisposableStack();
    this.path = path;
    this.#fd = setup.use(open(path, O_RDWR | O_NONBLOCK | O_NOCTTY));
    const bits = new BigUint64Array(1);
    if (libc().ioctl(this.#fd.raw, I2C_FUNCS, bits) < 0) {
      throw new TypeError(`Cannot use ${path}: it is not an I2C adapter. Give one of /dev/i2c-*`);
    }
    this.functionality = Number(bits[0]);
    setup.move();
  }

  /** Chooses the chip for {@link smbus}. Throws if a driver of the host has it. */
  select(address: number): void {
    const action = `use address 0x${address.toString(16)} of ${this.path}`;
    try {
      check(libc().ioctlValue(this.#fd.raw, I2C_SLAVE, BigInt(address)), action);
    } catch (cause) {
      if (!SystemError.is(cause, "EBUSY")) throw cause;
      throw new Deno.errors.Busy(`Cannot ${action}: a driver of the host is bound to it`, { cause });
    }
  }

  /** Sends messages with repeated starts between them. Resolves with how many are known to have succeeded. */
  async transfer(messages: readonly I2cMessage[]): Promise<number> {
    // One buffer holds the structures and all that they point to, so it all lives until the call has ended.
    let end = RDWR_DATA.size + messages.length * MSG.size;
    const starts = messages.map(({ data }) => (end += data.length) - data.length);
    const bytes = new Uint8Array(end);
    const [view, base] = [new DataView(bytes.buffer), addressOf(bytes)];
    view.setBigUint64(RDWR_DATA.msgs, base + BigInt(RDWR_DATA.size), true);
    view.setUint32(RDWR_DATA.nmsgs, messages.length, true);
    messages.forEach(({ address, read, data }, i) => {
      const at = RDWR_DATA.size + i * MSG.size;
      view.setUint16(at + MSG.addr, address, true);
      view.setUint16(at + MSG.flags, read ? I2C_M_RD : 0, true);
      view.setUint16(at + MSG.len, data.length, true);
      view.setBigUint64(at + MSG.buf, base + BigInt(starts[i]), true);
      bytes.set(data, starts[i]);
    });
    const count = await this.#callOffThread(I2C_RDWR, bytes);
    messages.forEach(({ data }, i) => data.set(bytes.subarray(starts[i], starts[i] + data.length)));
    return Math.max(count, 0);
  }

  /** Runs one SMBus command. `data` goes in a `union i2c_smbus_data`. Resolves with that, or `undefined` on failure. */
  async smbus(read: boolean, command: number, protocol: number, data: number[]): Promise<Uint8Array | undefined> {
    const bytes = new Uint8Array(SMBUS_IOCTL_DATA.size + SMBUS_DATA_SIZE);
    const [view, union] = [new DataView(bytes.buffer), bytes.subarray(SMBUS_IOCTL_DATA.size)];
    view.setUint8(SMBUS_IOCTL_DATA.read_write, Number(read));
    view.setUint8(SMBUS_IOCTL_DATA.command, command);
    view.setUint32(SMBUS_IOCTL_DATA.protocol, protocol, true);
    view.setBigUint64(SMBUS_IOCTL_DATA.data, addressOf(union), true);
    union.set(data);
    return await this.#callOffThread(I2C_SMBUS, bytes) < 0 ? undefined : union;
  }

  /** The call has its own fd, so that it reaches no other file if the adapter is closed meanwhile. */
  async #callOffThread(request: number, argument: Uint8Array<ArrayBuffer>): Promise<number> {
    using fd = Fd.duplicate(this.#fd.raw);
    return await calls().ioctlOffThread(fd.raw, request, argument);
  }

  [Symbol.dispose](): void {
    this.#fd.close();
  }
}

/** The nodes of the adapters that have this name, as `i2cdetect -l` shows it. */
export function i2cAdaptersNamed(name: string): string[] {
  return listFolder(DEVICES).filter((entry) => {
    if (!/^i2c-\d+$/.test(entry)) return false;
    const path = `${DEVICES}/${entry}/name`;
    using fd = open(path, O_RDONLY);
    return new TextDecoder().decode(readAll(fd, path, PAGE_SIZE)).trim() === name;
  }).map((entry) => `/dev/${entry}`).sort();
}

/** Unlike `Deno.readDir`, this needs no `--allow-read`. */
function listFolder(path: string): string[] {
  using fd = open(path, O_RDONLY);
  const bytes = new Uint8Array(PAGE_SIZE);
  const view = new DataView(bytes.buffer);
  const names = [];
  for (let length; (length = check(calls().getdents64(fd.raw, bytes, bytes.length), `list ${path}`));) {
    for (let at = 0; at < length; at += view.getUint16(at + DIRENT.d_reclen, true)) {
      const start = at + DIRENT.d_name;
      names.push(new TextDecoder().decode(bytes.subarray(start, bytes.indexOf(0, start))));
    }
  }
  return names;
}
