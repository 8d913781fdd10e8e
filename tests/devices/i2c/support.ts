/** An I2C driver that shares no code with the device. */
import { Driver, VIRTIO_F_INDIRECT_DESC } from "../../../mod.ts";
import { cat, u16, u32 } from "../../support/mod.ts";

export const F_ZERO_LENGTH_REQUEST = 1n;
export const [FAIL_NEXT, M_RD] = [1, 2];
export const [OK, ERR] = [0, 1];

export const header = (address, flags = 0) => cat(u16(address << 1, 0), u32(flags));

/** A chip with 256 bytes. The first byte of a write says where it and later reads begin. */
export function memoryChip() {
  const cells = new Uint8Array(256);
  let at = 0;
  return {
    cells,
    write([start, ...data]) {
      at = start;
      for (const byte of data) cells[at++ & 0xff] = byte;
    },
    read: (length) => Uint8Array.from({ length }, () => cells[at++ & 0xff]),
  };
}

export class I2cGuest {
  constructor(driver) {
    this.driver = driver;
  }

  static async attach(socketPath, { features = F_ZERO_LENGTH_REQUEST, ...options } = {}) {
    return new I2cGuest(await Driver.attach(socketPath, { features: features | VIRTIO_F_INDIRECT_DESC, ...options }));
  }

  /** `body` is the bytes to write, or a count to read. Resolves with the bytes read, "ok" for a write, or "failed". */
  async send(address, body, failNext = false) {
    const read = typeof body === "number";
    const head = header(address, (read ? M_RD : 0) | (failNext ? FAIL_NEXT : 0));
    const answer = await this.driver.queues[0].request([cat(head, read ? [] : body)], read ? body + 1 : 1);
    if (answer.length !== (read ? body + 1 : 1)) throw new Error(`The answer has ${answer.length} bytes`);
    return answer.at(-1) !== OK ? "failed" : read ? [...answer.subarray(0, -1)] : "ok";
  }

  /** Sends one group. Each message is an address and a body. */
  transfer(...messages) {
    return Promise.all(messages.map(([address, body], i) => this.send(address, body, i < messages.length - 1)));
  }

  [Symbol.asyncDispose]() {
    return this.driver[Symbol.asyncDispose]();
  }
}
