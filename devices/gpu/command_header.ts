/** What both queues do with every command: read its header, and write the header of its response. */
import type { Chain } from "../../mod.ts";
import * as P from "./protocol.ts";

const { type: TYPE, flags: FLAGS, fence_id: FENCE_ID, ctx_id: CTX_ID } = P.CtrlHdr.offsets;
const HEADER_SIZE = P.CtrlHdr.size;

const response = new DataView(new ArrayBuffer(HEADER_SIZE));

/** A copy of the current command's header, which the guest cannot change. Each queue reuses one for all its commands. */
export class CommandHeader {
  readonly #view = new DataView(new ArrayBuffer(HEADER_SIZE));

  /** Throws if the request is too short. The header then has no type and no fence. */
  readFrom(request: Chain): void {
    if (request.readable >= HEADER_SIZE) return request.readInto(this.#view);
    P.CtrlHdr.write(this.#view, 0, {});
    throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, `${request.readable} bytes are too few for a header`);
  }

  get type(): number {
    return this.#view.getUint32(TYPE, true);
  }

  get fenced(): boolean {
    return (this.#view.getUint32(FLAGS, true) & P.VIRTIO_GPU_FLAG_FENCE) !== 0;
  }

  get ctx_id(): number {
    return this.#view.getUint32(CTX_ID, true);
  }

  /** Writes the header of the response, which repeats the command's fence if it has one. */
  respond(request: Chain, type: number): void {
    const { fenced } = this;
    response.setUint32(TYPE, type, true);
    response.setUint32(FLAGS, fenced ? P.VIRTIO_GPU_FLAG_FENCE : 0, true);
    response.setBigUint64(FENCE_ID, fenced ? this.#view.getBigUint64(FENCE_ID, true) : 0n, true);
    response.setUint32(CTX_ID, fenced ? this.ctx_id : 0, true);
    request.write(response);
  }
}
