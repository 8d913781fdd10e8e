/** A GPU driver, written from the specification. */
import type { Driver, Span } from "../../../../mod.ts";

export const Cmd = {
  GET_DISPLAY_INFO: 0x100,
  CREATE_2D: 0x101,
  UNREF: 0x102,
  SET_SCANOUT: 0x103,
  FLUSH: 0x104,
  TRANSFER_2D: 0x105,
  ATTACH: 0x106,
  DETACH: 0x107,
  GET_CAPSET_INFO: 0x108,
  GET_CAPSET: 0x109,
  GET_EDID: 0x10a,
  CTX_CREATE: 0x200,
  CTX_DESTROY: 0x201,
  CTX_ATTACH: 0x202,
  CTX_DETACH: 0x203,
  CREATE_3D: 0x204,
  TO_HOST_3D: 0x205,
  FROM_HOST_3D: 0x206,
  SUBMIT: 0x207,
  UPDATE_CURSOR: 0x300,
  MOVE_CURSOR: 0x301,
};

export const Resp = {
  OK: 0x1100,
  UNSPEC: 0x1200,
  OUT_OF_MEMORY: 0x1201,
  SCANOUT_ID: 0x1202,
  RESOURCE_ID: 0x1203,
  CONTEXT_ID: 0x1204,
  PARAMETER: 0x1205,
};

export const B8G8R8X8 = 2;
const PAGE = 4096;

export interface Header {
  fence?: bigint;
  context?: number;
}

export function encode(type: number, body: readonly number[], { fence, context = 0 }: Header = {}): Uint8Array {
  const words = new Uint32Array(6 + body.length);
  words.set([type, Number(fence !== undefined), 0, 0, context]);
  words.set(body, 6);
  new DataView(words.buffer).setBigUint64(8, fence ?? 0n, true);
  return new Uint8Array(words.buffer);
}

/** Guest memory in pieces, as a resource's backing. */
export class Backing {
  readonly spans: Span[] = [];
  readonly #pieces: Uint8Array[] = [];

  /** The pieces lie in memory in reverse, so that none follows on from another. */
  constructor(driver: Driver, length: number, pieceBytes = PAGE) {
    const { address, bytes } = driver.allocate(length);
    for (let end = length; end > 0; end -= pieceBytes) {
      const start = Math.max(0, end - pieceBytes);
      this.spans.push({ address: address + start, length: end - start });
      this.#pieces.push(bytes.subarray(start, end));
    }
  }

  /** The words of RESOURCE_ATTACH_BACKING after the id. */
  get entries(): number[] {
    const words = ({ address, length }: Span) => [address % 2 ** 32, Math.floor(address / 2 ** 32), length, 0];
    return [this.spans.length, ...this.spans.flatMap(words)];
  }

  fill({ buffer, byteOffset, byteLength }: ArrayBufferView): void {
    let rest = new Uint8Array(buffer, byteOffset, byteLength);
    for (const piece of this.#pieces) {
      piece.set(rest.subarray(0, piece.length));
      rest = rest.subarray(piece.length);
    }
  }

  words(): Uint32Array {
    return new Uint32Array(Uint8Array.from(this.#pieces.flatMap((piece) => [...piece])).buffer);
  }
}

export class GpuGuest {
  constructor(readonly driver: Driver) {}

  /** The whole response, in words. */
  async ask(type: number, body: readonly number[] = [], header?: Header, room = 4096): Promise<Uint32Array> {
    return new Uint32Array((await this.driver.queues[0].request([encode(type, body, header)], room)).buffer);
  }

  /** Throws unless the command succeeds. */
  async run(type: number, body: readonly number[] = [], header?: Header): Promise<void> {
    const [response] = await this.ask(type, body, header);
    if (response !== Resp.OK) throw new Error(`Command 0x${type.toString(16)} got 0x${response.toString(16)}`);
  }

  /** A resource with a backing that holds `pixels`, which are not yet transferred. */
  async create(
    id: number,
    width: number,
    height: number,
    pixels: Uint32Array,
    { format = B8G8R8X8, pieceBytes = PAGE } = {},
  ): Promise<Backing> {
    const backing = new Backing(this.driver, pixels.byteLength, pieceBytes);
    backing.fill(pixels);
    await this.run(Cmd.CREATE_2D, [id, format, width, height]);
    await this.run(Cmd.ATTACH, [id, ...backing.entries]);
    return backing;
  }

  /** Transfers and flushes a rectangle of a resource that is `resourceWidth` wide. */
  async draw(id: number, resourceWidth: number, rect: readonly number[]): Promise<void> {
    await this.run(Cmd.TRANSFER_2D, [...rect, 4 * (rect[1] * resourceWidth + rect[0]), 0, id, 0]);
    await this.run(Cmd.FLUSH, [...rect, id, 0]);
  }

  /** Creates a resource and puts all of it on a scanout. */
  async show(...[id, width, height, pixels, options]: Parameters<GpuGuest["create"]>): Promise<Backing> {
    const backing = await this.create(id, width, height, pixels, options);
    await this.run(Cmd.TRANSFER_2D, [0, 0, width, height, 0, 0, id, 0]);
    await this.run(Cmd.SET_SCANOUT, [0, 0, width, height, 0, id]);
    return backing;
  }
}

/** Pixels that all differ, and differ from those of another seed. */
export function noise(count: number, seed = 1): Uint32Array {
  return new Uint32Array(count).map((_, i) => Math.imul(i + seed * 0x1000003, 0x9e3779b1));
}
