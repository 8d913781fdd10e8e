/** The front end's side of a display socket, as QEMU has it. */
import { socketPair } from "../../../../ffi/libc/socket.ts";
import { type Fd, type Frontend, Readiness, type Watch, watch } from "../../../../mod.ts";

const GPU_SET_SOCKET = 33;
const REPLY = 4;

export const Request = {
  GET_PROTOCOL_FEATURES: 1,
  SET_PROTOCOL_FEATURES: 2,
  GET_DISPLAY_INFO: 3,
  CURSOR_POS: 4,
  CURSOR_POS_HIDE: 5,
  CURSOR_UPDATE: 6,
  SCANOUT: 7,
  UPDATE: 8,
  DMABUF_SCANOUT: 9,
  DMABUF_UPDATE: 10,
  GET_EDID: 11,
  DMABUF_SCANOUT2: 12,
};
const NAMES = Object.keys(Request);

export interface Surface {
  readonly width: number;
  readonly height: number;
  readonly pixels: Uint32Array;
}

export class Display implements Disposable {
  readonly socket: Fd;
  /** The back end's end, until it is handed over. */
  readonly theirs: Fd;
  /** What has come, as a name and up to 12 words each. */
  log: string[] | undefined = [];
  readonly surfaces: (Surface | undefined)[] = [];
  cursor: Uint32Array | undefined;
  features = 3;
  /** A width and a height for each output. */
  modes = [[1024, 768]];
  edid = new Uint8Array(128).fill(0xed);
  /** Whether it answers questions. */
  answers = true;
  onUpdate: ((x: number, y: number, width: number, height: number) => void) | undefined;
  readonly #watch: Watch;
  readonly #header = new Uint32Array(new ArrayBuffer(12));
  readonly #headerBytes = new Uint8Array(this.#header.buffer);
  #payload = new Uint32Array(new ArrayBuffer(0));
  #filled = 0;

  constructor() {
    [this.socket, this.theirs] = socketPair();
    this.theirs.setNonblocking(false);
    this.#watch = watch(this.socket.raw, () => this.#read(), reportError);
    this.reading = true;
  }

  async plugInto(frontend: Frontend): Promise<this> {
    using theirs = this.theirs;
    await frontend.send(GPU_SET_SOCKET, new Uint8Array(), [theirs.raw]);
    return this;
  }

  set reading(on: boolean) {
    this.#watch.want(on ? Readiness.READABLE : 0);
  }

  /** Whether the back end has hung up. */
  get closed(): boolean {
    return this.socket.raw < 0;
  }

  /** The messages since the last call, without the negotiation. */
  takeLog(): string[] {
    return this.log!.splice(0).filter((line) => !line.includes("PROTOCOL"));
  }

  #read(): void {
    for (let budget = 64; budget > 0 && !this.closed; budget--) {
      const size = this.#header[2];
      const room = this.#filled < 12
        ? this.#headerBytes.subarray(this.#filled)
        : new Uint8Array(this.#payload.buffer, this.#filled - 12, size - (this.#filled - 12));
      let count;
      try {
        count = this.socket.read(room);
      } catch {
        count = 0;
      }
      if (count === undefined) return;
      if (count === 0) return this[Symbol.dispose]();
      if ((this.#filled += count) < 12) continue;
      const [request, flags, length] = this.#header;
      // QEMU's own back end leaves them uninitialized, so a benchmark, which keeps no log, lets them pass.
      if (flags !== 0 && this.log) throw new Error(`A request has the flags ${flags}`);
      if (this.#payload.byteLength < length) this.#payload = new Uint32Array(new ArrayBuffer(length));
      if (this.#filled < 12 + length) continue;
      this.#filled = 0;
      this.#handle(request, this.#payload.subarray(0, length / 4));
    }
  }

  #handle(request: number, words: Uint32Array): void {
    const bulky = request === Request.UPDATE || request === Request.CURSOR_UPDATE;
    this.log?.push([NAMES[request - 1], ...words.subarray(0, bulky ? 5 : 12)].join(" "));
    switch (request) {
      case Request.UPDATE:
        return this.#update(words);
      case Request.SCANOUT: {
        const [id, width, height] = words;
        this.surfaces[id] = width ? { width, height, pixels: new Uint32Array(width * height) } : undefined;
        return;
      }
      case Request.CURSOR_UPDATE:
        return void (this.cursor = words.slice(5));
      case Request.GET_PROTOCOL_FEATURES:
        return this.#answer(request, 2, [this.features]);
      case Request.GET_DISPLAY_INFO:
        return this.#answer(request, 102, [
          0x1101,
          0,
          0,
          0,
          0,
          0,
          ...this.modes.flatMap((size) => [0, 0, ...size, 1, 0]),
        ]);
      case Request.GET_EDID:
        if (words[0] >= this.modes.length) return;
        return this.#answer(request, 264, [0x1104, 0, 0, 0, 0, 0, 128, 0, ...new Uint32Array(this.edid.buffer)]);
      case Request.DMABUF_UPDATE:
        return this.#answer(request, 0, []);
    }
  }

  #update(words: Uint32Array): void {
    const [id, x, y, width, height] = words;
    const surface = this.surfaces[id];
    if (!surface || x + width > surface.width || y + height > surface.height || words.length !== 5 + width * height) {
      throw new Error(`The update ${words.subarray(0, 5)} does not fit its scanout`);
    }
    for (let row = 0; row < height; row++) {
      surface.pixels.set(words.subarray(5 + row * width, 5 + (row + 1) * width), (y + row) * surface.width + x);
    }
    this.onUpdate?.(x, y, width, height);
  }

  #answer(request: number, words: number, start: number[]): void {
    if (!this.answers) return;
    const message = new Uint32Array(3 + words);
    message.set([request, REPLY, 4 * words, ...start]);
    try {
      this.socket.write(new Uint8Array(message.buffer));
    } catch {
      // The back end has hung up, which the next read notices.
    }
  }

  [Symbol.dispose](): void {
    this.#watch[Symbol.dispose]();
    this.socket.close();
    this.theirs.close();
  }
}
