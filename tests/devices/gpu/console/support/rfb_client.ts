/** A VNC client, written from RFC 6143. The benchmark uses it against QEMU's server too. */
import { Buffer } from "node:buffer";
import { createCipheriv } from "node:crypto";
import { createInflate } from "node:zlib";

export const Encoding = {
  RAW: 0,
  ZRLE: 16,
  DESKTOP_SIZE: -223,
  CURSOR: -239,
  EXTENDED_KEYS: -258,
  ALPHA_CURSOR: -314,
  VMWARE_CURSOR: 0x574d5664,
};

export interface Format {
  bits: number;
  depth?: number;
  bigEndian?: boolean;
  /** Red, green and blue. A format without them has a colour map. */
  max?: number[];
  shift?: number[];
}
export const XRGB: Format = { bits: 32, depth: 24, max: [255, 255, 255], shift: [16, 8, 0] };

export const u16 = (value: number): number[] => [value >> 8 & 255, value & 255];
export const u32 = (value: number): number[] => [...u16(value >> 16), ...u16(value)];

export const Message = {
  format: ({ bits, depth = bits, bigEndian, max, shift = [0, 0, 0] }: Format) =>
    [0, 0, 0, 0, bits, depth, +!!bigEndian, +!!max, (max ?? [0, 0, 0]).flatMap(u16), shift, 0, 0, 0].flat(),
  encodings: (list: number[]) => [2, 0, ...u16(list.length), ...list.flatMap(u32)],
  request: (incremental: boolean, area: number[]) => [3, +incremental, ...area.flatMap(u16)],
  key: (keysym: number, down: boolean) => [4, +down, 0, 0, ...u32(keysym)],
  pointer: (mask: number, x: number, y: number) => [5, mask, ...u16(x), ...u16(y)],
  extendedKey: (keysym: number, qnum: number, down: boolean) => [255, 0, 0, +down, ...u32(keysym), ...u32(qnum)],
};

export interface Rectangle {
  x: number;
  y: number;
  width: number;
  height: number;
  encoding: number;
}

export class RfbClient implements Disposable {
  width = 0;
  height = 0;
  name = "";
  /** Each pixel as the number that the format makes of it. */
  pixels = new Uint32Array(0);
  colorMap: number[][] = [];
  /** The bytes of the last cursor. */
  cursor: Rectangle & { data: Buffer } | undefined;
  received = 0;
  readonly #socket: Deno.Conn;
  #format = XRGB;
  #buffer = Buffer.alloc(1 << 20);
  #start = 0;
  #end = 0;
  readonly #inflater = createInflate({ chunkSize: 1 << 20 });
  #inflated: Buffer[] = [];

  private constructor(socket: Deno.Conn) {
    this.#socket = socket;
    this.#inflater.on("data", (chunk) => this.#inflated.push(chunk));
  }

  /** Connects, and sends nothing. `address` is a path or `HOST:PORT`. */
  static async open(address: string): Promise<RfbClient> {
    if (address.startsWith("/")) return new RfbClient(await Deno.connect({ transport: "unix", path: address }));
    const [, hostname, port] = /^\[?(.*?)\]?:(\d+)$/.exec(address)!;
    const socket = await Deno.connect({ hostname, port: Number(port) });
    socket.setNoDelay();
    return new RfbClient(socket);
  }

  /** Connects and shakes hands. A refusal is thrown with the server's reason. */
  static async connect(address: string, { minor = 8, password = "", encodings = [] as number[] } = {}) {
    using stack = new DisposableStack();
    const client = stack.use(await RfbClient.open(address));
    await client.#handshake(minor, password);
    await client.send(Message.encodings(encodings));
    stack.move();
    return client;
  }

  async #handshake(minor: number, password: string): Promise<void> {
    const word = async () => (await this.read(4)).readUInt32BE();
    const text = async () => (await this.read(await word())).toString();
    if ((await this.read(12)).toString() !== "RFB 003.008\n") throw new Error("The greeting is wrong");
    await this.send([...Buffer.from(`RFB 003.${`${minor}`.padStart(3, "0")}\n`)]);
    const hasList = minor === 7 || minor === 8;
    const security = hasList ? (await this.read((await this.read(1))[0]))[0] : await word();
    if (!security) throw new Error(`Refused: ${await text()}`);
    if (hasList) await this.send([security]);
    if (security === 2) await this.send(answer(await this.read(16), password));
    if ((security === 2 || minor === 8) && await word()) {
      throw new Error(minor === 8 ? `Refused: ${await text()}` : "Refused");
    }
    await this.send([1]);
    const init = await this.read(20);
    this.#resize(init.readUInt16BE(0), init.readUInt16BE(2));
    this.name = await text();
  }

  #resize(width: number, height: number): void {
    Object.assign(this, { width, height, pixels: new Uint32Array(width * height) });
  }

  async send(...messages: ArrayLike<number>[]): Promise<void> {
    let rest: Uint8Array = Buffer.concat(messages.map((message) => Uint8Array.from(message)));
    while (rest.length > 0) rest = rest.subarray(await this.#socket.write(rest));
  }

  /** The bytes are valid until the next read. */
  async read(count: number): Promise<Buffer> {
    if (this.#start + count > this.#buffer.length) {
      const target = count > this.#buffer.length ? Buffer.alloc(count) : this.#buffer;
      this.#end = this.#buffer.copy(target, 0, this.#start, this.#end);
      [this.#buffer, this.#start] = [target, 0];
    }
    while (this.#end - this.#start < count) {
      const read = await this.#socket.read(this.#buffer.subarray(this.#end));
      if (read === null) throw new Error("The server has hung up");
      this.#end += read;
    }
    this.received += count;
    return this.#buffer.subarray(this.#start, this.#start += count);
  }

  /** Resolves when the server has hung up. */
  async closed(): Promise<void> {
    try {
      while (true) await this.read(1);
    } catch {
      return;
    }
  }

  setFormat(format: Format): Promise<void> {
    this.#format = format;
    return this.send(Message.format(format));
  }

  /** Asks for the whole screen, and returns the rectangles of the answer. */
  async update(incremental = true): Promise<Rectangle[]> {
    await this.send(Message.request(incremental, [0, 0, this.width, this.height]));
    return await this.nextUpdate();
  }

  async nextUpdate(): Promise<Rectangle[]> {
    const [type] = await this.read(1);
    if (type === 1) {
      const count = (await this.read(5)).readUInt16BE(3);
      const colors = await this.read(6 * count);
      this.colorMap = Array.from({ length: count }, (_, i) => [0, 2, 4].map((at) => colors.readUInt16BE(6 * i + at)));
      return this.nextUpdate();
    }
    if (type !== 0) throw new Error(`The server has sent message ${type}`);
    const rectangles = [];
    for (let left = (await this.read(3)).readUInt16BE(1); left > 0; left--) {
      const header = await this.read(12);
      const [x, y, width, height] = [0, 2, 4, 6].map((at) => header.readUInt16BE(at));
      rectangles.push({ x, y, width, height, encoding: header.readInt32BE(8) });
      await this.#decode(rectangles.at(-1)!);
    }
    return rectangles;
  }

  async #decode(rect: Rectangle): Promise<void> {
    const { x, y, width, height, encoding } = rect;
    const size = this.#format.bits / 8;
    const cursorBytes = {
      [Encoding.CURSOR]: width * height * size + Math.ceil(width / 8) * height,
      [Encoding.ALPHA_CURSOR]: 4 + width * height * 4,
      [Encoding.VMWARE_CURSOR]: 2 + width * height * 4,
    }[encoding];
    if (cursorBytes !== undefined) {
      return void (this.cursor = { ...rect, data: Buffer.from(await this.read(cursorBytes)) });
    }
    if (encoding === Encoding.DESKTOP_SIZE) return this.#resize(width, height);
    if (encoding === Encoding.EXTENDED_KEYS) return;
    if (x + width > this.width || y + height > this.height) {
      throw new Error(`${JSON.stringify(rect)} leaves the screen`);
    }
    if (encoding === Encoding.ZRLE) return this.#decodeZrle(rect, await this.#inflate());
    if (encoding !== Encoding.RAW) throw new Error(`The server has sent encoding ${encoding}`);
    const [all, target] = [await this.read(width * height * size), new Uint8Array(this.pixels.buffer)];
    for (let row = 0; row < height; row++) {
      const bytes = new Uint8Array(all.buffer, all.byteOffset + row * width * size, width * size);
      const at = (y + row) * this.width + x;
      if (size === 4 && !this.#format.bigEndian) target.set(bytes, 4 * at);
      else for (let i = 0; i < width; i++) this.pixels[at + i] = this.#pixelAt(bytes, i * size, size);
    }
  }

  #pixelAt(bytes: Uint8Array, at: number, size: number): number {
    let pixel = 0;
    for (let i = 0; i < size; i++) pixel |= bytes[at + i] << 8 * (this.#format.bigEndian ? size - 1 - i : i);
    return pixel >>> 0;
  }

  async #inflate(): Promise<Buffer> {
    const compressed = await this.read((await this.read(4)).readUInt32BE());
    await new Promise((resolve, reject) =>
      this.#inflater.write(compressed, (error) => error ? reject(error) : resolve(0))
    );
    // The last chunk is announced a moment after the write is.
    while (this.#inflater.readableLength > 0) await new Promise((resolve) => setImmediate(resolve));
    return Buffer.concat(this.#inflated.splice(0));
  }

  #decodeZrle(rect: Rectangle, data: Buffer): void {
    const { bits, depth = bits, bigEndian, max, shift } = this.#format;
    const used = max?.reduce((mask, value, i) => mask | value << shift![i], 0) ?? -1;
    const [fitsLow, fitsHigh] = [used >>> 24 === 0, (used & 255) === 0];
    const size = bits === 32 && depth <= 24 && (fitsLow || fitsHigh) ? 3 : bits / 8;
    const scale = size === 3 && (bigEndian ? fitsHigh : !fitsLow) ? 256 : 1;
    let at = 0;
    const pixel = () => this.#pixelAt(data, (at += size) - size, size) * scale;
    const runLength = () => {
      let length = 1;
      do length += data[at]; while (data[at++] === 255);
      return length;
    };
    const tile = new Uint32Array(64 * 64);
    let filled = 0;
    // Most runs are short, and for those a loop is faster than `fill`.
    const run = (color: number, length: number) => {
      for (const end = filled + length; filled < end;) tile[filled++] = color;
    };
    for (let top = 0; top < rect.height; top += 64) {
      for (let left = 0; left < rect.width; left += 64) {
        const [width, height] = [Math.min(64, rect.width - left), Math.min(64, rect.height - top)];
        const [kind, count] = [data[at++], width * height];
        const palette = Array.from({ length: kind & 127 }, pixel);
        filled = 0;
        if (kind === 0) { while (filled < count) tile[filled++] = pixel(); }
        else if (kind === 1) tile.fill(palette[0], 0, filled = count);
        else if (kind === 128) { while (filled < count) run(pixel(), runLength()); }
        else if (kind > 128) {
          while (filled < count) {
            const index = data[at++];
            run(palette[index & 127], index > 127 ? runLength() : 1);
          }
        } else {
          const indexBits = kind > 4 ? 4 : kind > 2 ? 2 : 1;
          for (; filled < count; at += Math.ceil(width * indexBits / 8)) {
            for (let bit = 0; bit < width * indexBits; bit += indexBits) {
              tile[filled++] = palette[data[at + (bit >> 3)] >> 8 - indexBits - bit % 8 & (1 << indexBits) - 1];
            }
          }
        }
        if (filled !== count) throw new Error(`A tile of ${count} pixels has ${filled}`);
        for (let row = 0; row < height; row++) {
          this.pixels.set(
            tile.subarray(row * width, (row + 1) * width),
            (rect.y + top + row) * this.width + rect.x + left,
          );
        }
      }
    }
    if (at !== data.length) throw new Error(`A rectangle takes ${at} of its ${data.length} bytes`);
  }

  [Symbol.dispose](): void {
    this.#inflater.destroy();
    try {
      this.#socket.close();
    } catch {
      // It was closed before.
    }
  }
}

function answer(challenge: Buffer, password: string): Buffer {
  const reversed = (byte: number) => parseInt([...byte.toString(2).padStart(8, "0")].reverse().join(""), 2);
  const key = Buffer.from(password.padEnd(8, "\0")).map(reversed);
  return Buffer.concat(
    [0, 8].map((at) =>
      createCipheriv("des-ede3-cbc", Buffer.concat([key, key, key]), Buffer.alloc(8))
        .setAutoPadding(false).update(challenge.subarray(at, at + 8))
    ),
  );
}
