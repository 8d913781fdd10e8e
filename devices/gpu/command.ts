import type { Chain } from "../../mod.ts";
import * as P from "./protocol.ts";
import type { Rect } from "./rect.ts";

/** The longest fixed part of a command, which is CTX_CREATE's. */
const MAX_BODY_WORDS = 18;

const response = new DataView(new ArrayBuffer(P.HEADER_SIZE));

/** A copy of a command's fixed part, so that the guest cannot change what has been checked. It is reused. */
export class Command {
  /** The request, with its read cursor after the fixed part. */
  request!: Chain;
  readonly #view = new DataView(new ArrayBuffer(P.HEADER_SIZE + 4 * MAX_BODY_WORDS));

  /** If it throws, the command counts as one with no fence. */
  readHeader(request: Chain): void {
    this.request = request;
    this.#view.setBigUint64(0, 0n);
    if (request.readable < P.HEADER_SIZE) {
      throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, `${request.readable} bytes are too few for a header`);
    }
    request.readInto(this.#view, 0, P.HEADER_SIZE);
  }

  readBody(words: number): void {
    this.request.readInto(this.#view, P.HEADER_SIZE, P.HEADER_SIZE + 4 * words);
  }

  /** Writes the header of the response, with the command's fence if it has one. */
  respond(type: number): void {
    const { fenced } = this;
    response.setUint32(0, type, true);
    response.setUint32(P.HEADER_FLAGS, fenced ? P.VIRTIO_GPU_FLAG_FENCE : 0, true);
    response.setBigUint64(P.HEADER_FENCE, fenced ? this.fenceId : 0n, true);
    response.setUint32(P.HEADER_CONTEXT, fenced ? this.context : 0, true);
    this.request.write(response);
  }

  get type(): number {
    return this.#view.getUint32(0, true);
  }

  get fenced(): boolean {
    return (this.#view.getUint32(P.HEADER_FLAGS, true) & P.VIRTIO_GPU_FLAG_FENCE) !== 0;
  }

  get fenceId(): bigint {
    return this.#view.getBigUint64(P.HEADER_FENCE, true);
  }

  get context(): number {
    return this.#view.getUint32(P.HEADER_CONTEXT, true);
  }

  /** One of the 32-bit words after the header. */
  word(index: number): number {
    return this.#view.getUint32(P.HEADER_SIZE + 4 * index, true);
  }

  /** Two words as one number. From 2^53 up it is rounded, and stays past any bound. */
  long(index: number): number {
    return this.word(index) + this.word(index + 1) * 2 ** 32;
  }

  /** The rectangle that a body starts with. */
  rect(): Rect {
    return { x: this.word(0), y: this.word(1), width: this.word(2), height: this.word(3) };
  }

  bytes(index: number, length: number): Uint8Array {
    return new Uint8Array(this.#view.buffer, P.HEADER_SIZE + 4 * index, length);
  }
}

/** An answer that has more than a header. */
export interface Response {
  readonly type: number;
  readonly body: ArrayBufferView;
}

export interface CommandType {
  /** Without `VIRTIO_GPU_CMD_`. */
  readonly name: string;
  /** The size of its fixed part after the header. */
  readonly words: number;
  run(command: Command): Response | Promise<Response> | void;
}

/** By `enum virtio_gpu_ctrl_type`. */
export type CommandTable = Readonly<Record<number, CommandType | undefined>>;
