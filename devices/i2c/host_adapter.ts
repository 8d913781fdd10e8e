/** An adapter of the host. One that speaks only SMBus gets the command that puts the same bytes on the wire. */
import { i2cAdaptersNamed, I2cDev, type I2cMessage } from "../../ffi/kernel/i2c.ts";
import { GuestError, inContext } from "../../mod.ts";
import type { Target } from "./router.ts";

const I2C_FUNC_I2C = 1;
const I2C_SMBUS_BLOCK_MAX = 32;
/** The longest message that Linux's I2C_RDWR takes. */
const MAX_MESSAGE_BYTES = 8192;

/** Linux's number for each SMBus protocol, and the `I2C_FUNC_SMBUS_` bits for reading and for writing with it. */
const QUICK = { id: 0, read: 0x10000, write: 0x10000 };
const BYTE = { id: 1, read: 0x20000, write: 0x40000 };
const BYTE_DATA = { id: 2, read: 0x80000, write: 0x100000 };
const WORD_DATA = { id: 3, read: 0x200000, write: 0x400000 };
const I2C_BLOCK_DATA = { id: 8, read: 0x4000000, write: 0x8000000 };

export class HostAdapter implements Disposable {
  readonly #dev: I2cDev;

  /** Throws unless the adapter can be opened, and each of `addresses` is free of the host's drivers. */
  constructor(adapter: number | string, addresses: readonly number[]) {
    using setup = new DisposableStack();
    this.#dev = setup.use(new I2cDev(pathOf(adapter)));
    for (const address of addresses) this.#dev.select(address);
    setup.move();
  }

  readonly target: Target = (messages, report) =>
    this.#transfer(messages).catch((error) => (report(inContext("An I2C transfer failed", error)), 0));

  async #transfer(messages: readonly I2cMessage[]): Promise<number> {
    for (const { address, data: { length } } of messages) {
      if (length > MAX_MESSAGE_BYTES) {
        throw new GuestError(`a message has ${length} bytes, and ${this.#dev.path} takes ${MAX_MESSAGE_BYTES}`);
      }
      // I2C_RDWR would not notice a driver that the host has bound since the start.
      this.#dev.select(address);
    }
    if (this.#dev.functionality & I2C_FUNC_I2C) return await this.#dev.transfer(messages);
    return await this.#smbus(messages) ? messages.length : 0;
  }

  async #smbus(messages: readonly I2cMessage[]): Promise<boolean> {
    const { read, data } = messages.at(-1)!;
    const smbus = asSmbus(messages);
    if (!smbus || !(this.#dev.functionality & smbus.protocol[read ? "read" : "write"])) {
      const steps = messages.map(({ read, data }) => `${read ? "r" : "w"}${data.length}`).join(" ");
      throw new GuestError(`${this.#dev.path} speaks only SMBus, and has no command for the transfer "${steps}"`);
    }
    const { protocol, command = 0, payload } = smbus;
    // A block begins with its length.
    const prefix = protocol === I2C_BLOCK_DATA ? [payload.length] : [];
    const result = await this.#dev.smbus(read, command, protocol.id, [...prefix, ...payload]);
    if (result && read) data.set(result.subarray(prefix.length, prefix.length + data.length));
    return result !== undefined;
  }

  [Symbol.dispose](): void {
    this.#dev[Symbol.dispose]();
  }
}

interface SmbusCommand {
  readonly protocol: typeof QUICK;
  readonly command?: number;
  /** The bytes to write after the command, or the room for those to read. */
  readonly payload: Uint8Array;
}

function asSmbus(messages: readonly I2cMessage[]): SmbusCommand | undefined {
  const [{ address, read, data }, second] = messages;
  if (!second && data.length <= 1) return { protocol: data.length ? BYTE : QUICK, command: data[0], payload: data };
  const readsRegister = messages.length === 2 && data.length === 1 && second.read && second.address === address;
  if (read || (second && !readsRegister)) return undefined;
  const payload = second?.data ?? data.subarray(1);
  if (payload.length === 0 || payload.length > I2C_SMBUS_BLOCK_MAX) return undefined;
  return { protocol: [BYTE_DATA, WORD_DATA][payload.length - 1] ?? I2C_BLOCK_DATA, command: data[0], payload };
}

function pathOf(adapter: number | string): string {
  if (typeof adapter === "number") return `/dev/i2c-${adapter}`;
  if (adapter.startsWith("/")) return adapter;
  const paths = i2cAdaptersNamed(adapter);
  if (paths.length === 1) return paths[0];
  const action = `Cannot find the I2C adapter ${JSON.stringify(adapter)}`;
  if (paths.length === 0) throw new Deno.errors.NotFound(`${action}: none has that name. Give its number or its path`);
  throw new RangeError(`${action}: ${paths.join(" and ")} have that name. Give its number`);
}
