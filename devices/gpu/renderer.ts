/** 3D: libvirglrenderer's life, its capsets, its contexts and its fences. */
import {
  openRenderNode,
  Virgl,
  VIRGL_RENDERER_USE_EGL,
  VIRGL_RENDERER_USE_GLES,
  VIRGL_RENDERER_USE_SURFACELESS,
  type VirglCalls,
} from "../../ffi/libraries/virgl.ts";
import * as P from "./protocol.ts";

const MAX_CONTEXTS = 256;
/** Each fence that has not been passed holds a request, and something in the library. */
const MAX_PENDING_FENCES = 1024;
const FENCE_POLL_MS = 1;
const CAPSET_IDS = new Map([["virgl", 1], ["virgl2", 2]]);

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
  /** Gets what the library has to say, such as why it refused a command. A guest can cause any amount of it. */
  onMessage?(text: string): void;
}

export interface Capset {
  readonly id: number;
  readonly maxVersion: number;
  readonly size: number;
}

export class Renderer implements Disposable {
  readonly calls: VirglCalls;
  readonly capsets: readonly Capset[];
  readonly #virgl: Virgl;
  readonly #contexts = new Set<number>();
  /** The guest's fence ids have 64 bits and any order, so the library gets numbers of our own. */
  readonly #fences: { number: number; done: () => void }[] = [];
  #lastFence = 0;
  #retired = 0;
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(options: VirglOptions, report: (error: unknown) => void) {
    const { renderNode, surfaceless = renderNode === undefined, gles, capsets = ["virgl", "virgl2"] } = options;
    const ids = [...new Set(capsets)].map((name) => CAPSET_IDS.get(name) ?? 0);
    if (ids.length === 0 || ids.includes(0)) {
      throw new TypeError(`Cannot offer the capsets ${JSON.stringify(capsets)}: choose from virgl and virgl2`);
    }
    using node = renderNode === undefined ? undefined : openRenderNode(renderNode);
    this.#virgl = new Virgl({
      flags: VIRGL_RENDERER_USE_EGL | (surfaceless ? VIRGL_RENDERER_USE_SURFACELESS : 0)
        | (gles ? VIRGL_RENDERER_USE_GLES : 0),
      renderNode: node,
      onFence: (number) => this.#retired = number,
      // This runs in the middle of the library, which a user's callback must not get back into.
      onMessage: (text) => void Promise.resolve(text).then(options.onMessage).catch(report),
    });
    this.calls = this.#virgl.calls;
    this.capsets = ids.map((id) => {
      const [version, size] = [new Uint32Array(1), new Uint32Array(1)];
      this.calls.describeCapset(id, version, size);
      return { id, maxVersion: version[0], size: size[0] };
    }).filter(({ size }) => size > 0);
  }

  readCapset(id: number, version: number): Uint8Array {
    const capset = this.capsets.find((candidate) => candidate.id === id);
    if (!capset || version > capset.maxVersion) throw P.invalid(`there is no version ${version} of capset ${id}`);
    const bytes = new Uint8Array(capset.size);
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

  /** Passes on the id of a context, or throws. */
  context(id: number): number {
    if (this.#contexts.has(id)) return id;
    throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_INVALID_CONTEXT_ID, `there is no context ${id}`);
  }

  destroyContext(id: number): void {
    this.calls.destroyContext(this.context(id));
    this.#contexts.delete(id);
  }

  submit(context: number, commands: Uint8Array): void {
    if (this.calls.submit(commands, this.context(context), commands.length / 4) !== 0) {
      throw P.invalid("virgl refused the command stream");
    }
  }

  get hasRoomForFence(): boolean {
    return this.#fences.length < MAX_PENDING_FENCES;
  }

  /** Calls `done` once all that has been submitted is drawn, and after every earlier fence's. */
  fence(done: () => void): void {
    const number = this.#lastFence % 0x7fffffff + 1;
    // A fence that cannot be made shares the one before it.
    if (this.calls.createFence(number, 0) === 0) this.#lastFence = number;
    this.#fences.push({ number: this.#lastFence, done });
    this.#timer ??= setInterval(() => this.poll(), FENCE_POLL_MS);
  }

  /** Looks for fences that have been passed. */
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

  /** Forgets all that a guest has set up. Its resources must be gone. */
  reset(): void {
    this.#stopPolling();
    this.#fences.length = 0;
    this.#retired = this.#lastFence;
    this.#contexts.clear();
    this.calls.reset();
  }

  [Symbol.dispose](): void {
    this.#stopPolling();
    this.#virgl[Symbol.dispose]();
  }
}
