/** Starts and stops libvirglrenderer, and keeps track of its capability sets (capsets), contexts and fences. */
import {
  openRenderNode,
  Virgl,
  VIRGL_RENDERER_USE_EGL,
  VIRGL_RENDERER_USE_GLES,
  VIRGL_RENDERER_USE_SURFACELESS,
  type VirglCalls,
} from "../../ffi/libraries/virgl.ts";
import { type Chain, guarded, type ValueOf } from "../../mod.ts";
import * as P from "./protocol.ts";

const MAX_CONTEXTS = 256;
/** The command streams of Mesa, the guest's OpenGL driver, stay well below this. */
const MAX_STREAM_BYTES = 4 * 2 ** 20;
/** Each pending fence holds a request, and memory in the library. */
const MAX_PENDING_FENCES = 1024;
const FENCE_POLL_MS = 1;
const CAPSET_IDS = new Map([["virgl", P.VIRTIO_GPU_CAPSET_VIRGL], ["virgl2", P.VIRTIO_GPU_CAPSET_VIRGL2]]);

/** How 3D is rendered. */
export interface VirglOptions {
  /** The graphics card to use, such as `/dev/dri/renderD128`. By default Mesa chooses, and may render in software. */
  renderNode?: string;
  /**
   * Render with no window system. If this is off and there is no `renderNode`, the first one that works is used.
   * @default renderNode === undefined
   */
  surfaceless?: boolean;
  /**
   * Use the host's OpenGL ES instead of its OpenGL.
   * @default false
   */
  gles?: boolean;
  /**
   * The capability sets to offer.
   * @default ["virgl", "virgl2"]
   */
  capsets?: readonly ("virgl" | "virgl2")[];
  /** Gets the library's log messages, such as why it refused a command. A guest can cause any number of them. */
  onMessage?(text: string): void;
}

type Capset = Omit<ValueOf<typeof P.RespCapsetInfo>, "padding">;

export class Renderer implements Disposable {
  readonly calls: VirglCalls;
  readonly capsets: readonly Capset[];
  readonly #virgl: Virgl;
  readonly #contexts = new Set<number>();
  /** The guest's fence ids have 64 bits and any order, so the library gets numbers of our own. */
  readonly #fences: { number: number; done: () => void }[] = [];
  #lastFence = 0;
  /** The number of the latest fence that the host's drawing has passed. */
  #retired = 0;
  /** Every command stream is copied here, so that the guest cannot change it while the library reads it. */
  #stream: Uint8Array<ArrayBuffer> | undefined;
  /** Runs while any fence is pending. */
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(options: VirglOptions, report: (error: unknown) => void) {
    const { renderNode, surfaceless = renderNode === undefined, gles, capsets = ["virgl", "virgl2"] } = options;
    const ids = [...new Set(capsets)].map((name) => CAPSET_IDS.get(name) ?? 0);
    if (ids.length === 0 || ids.includes(0)) {
      throw new TypeError(`Cannot offer the capsets ${JSON.stringify(capsets)}: choose from virgl and virgl2`);
    }
    const log = guarded((text: string) => options.onMessage?.(text), report);
    using node = renderNode === undefined ? undefined : openRenderNode(renderNode);
    this.#virgl = new Virgl({
      flags: VIRGL_RENDERER_USE_EGL | (surfaceless ? VIRGL_RENDERER_USE_SURFACELESS : 0)
        | (gles ? VIRGL_RENDERER_USE_GLES : 0),
      renderNode: node,
      onFence: (number) => this.#retired = number,
      // The library is still running here and cannot be reentered, so the program's callback is deferred.
      onMessage: (text) => queueMicrotask(() => log(text)),
    });
    this.calls = this.#virgl.calls;
    this.capsets = ids.map((id) => {
      const [version, size] = [new Uint32Array(1), new Uint32Array(1)];
      this.calls.describeCapset(id, version, size);
      return { capset_id: id, capset_max_version: version[0], capset_max_size: size[0] };
    }).filter(({ capset_max_size }) => capset_max_size > 0);
  }

  readCapset(id: number, version: number): Uint8Array<ArrayBuffer> {
    const capset = this.capsets.find(({ capset_id }) => capset_id === id);
    if (!capset || version > capset.capset_max_version) {
      throw P.invalidParameter(`there is no version ${version} of capset ${id}`);
    }
    const bytes = new Uint8Array(capset.capset_max_size);
    this.calls.useOwnContext();
    this.calls.fillCapset(id, version, bytes);
    return bytes;
  }

  createContext(id: number, name: Uint8Array): void {
    if (id === 0 || this.#contexts.has(id)) {
      const reason = `context id ${id} is ${id === 0 ? "reserved" : "in use"}`;
      throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_INVALID_CONTEXT_ID, reason);
    }
    if (this.#contexts.size === MAX_CONTEXTS) {
      throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_OUT_OF_MEMORY, `there are ${MAX_CONTEXTS} contexts already`);
    }
    this.calls.useOwnContext();
    if (this.calls.createContext(id, name.length, Uint8Array.of(...name, 0)) !== 0) {
      throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, "virgl refused the context");
    }
    this.#contexts.add(id);
  }

  checkContext(id: number): void {
    if (this.#contexts.has(id)) return;
    throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_INVALID_CONTEXT_ID, `there is no context ${id}`);
  }

  destroyContext(id: number): void {
    this.checkContext(id);
    this.calls.destroyContext(id);
    this.#contexts.delete(id);
  }

  /** Reads a command stream of `size` bytes from `request`, and runs it in a context. */
  submit(context: number, request: Chain, size: number): void {
    this.checkContext(context);
    if (size % 4 !== 0 || size > MAX_STREAM_BYTES) {
      throw P.invalidParameter(`a stream of ${size} bytes is not in whole words, or is over ${MAX_STREAM_BYTES}`);
    }
    if (size === 0) return;
    const stream = this.#stream ??= new Uint8Array(MAX_STREAM_BYTES);
    request.readInto(stream, 0, size);
    if (this.calls.submit(stream, context, size / 4) !== 0) {
      throw P.invalidParameter("virgl refused the command stream");
    }
  }

  get hasRoomForFence(): boolean {
    return this.#fences.length < MAX_PENDING_FENCES;
  }

  /** Calls `done` once the host has drawn all that was submitted so far. Fences complete in order. */
  fence(done: () => void): void {
    const number = this.#lastFence % 0x7fffffff + 1;
    // If the library cannot create the fence, it completes together with the previous one.
    if (this.calls.createFence(number, 0) === 0) this.#lastFence = number;
    this.#fences.push({ number: this.#lastFence, done });
    this.#timer ??= setInterval(() => this.poll(), FENCE_POLL_MS);
  }

  /** Completes the fences that the host's drawing has passed. */
  poll(): void {
    if (this.#timer === undefined) return;
    this.calls.poll();
    const count = this.#fences.findLastIndex(({ number }) => number === this.#retired) + 1;
    for (const { done } of this.#fences.splice(0, count)) done();
    if (this.#fences.length === 0) this.#stopPolling();
  }

  #stopPolling(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  /** Forgets all that a guest has set up. The caller must have destroyed its resources first. */
  reset(): void {
    this.#stopPolling();
    this.#fences.length = 0;
    this.#retired = this.#lastFence;
    this.#contexts.clear();
    this.#stream?.buffer.transfer(0);
    this.#stream = undefined;
    this.calls.reset();
  }

  [Symbol.dispose](): void {
    this.#stopPolling();
    this.#virgl[Symbol.dispose]();
  }
}
