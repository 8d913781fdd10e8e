/** libvirglrenderer, which runs a guest's 3D commands on the host's OpenGL. It is opened on first use. */
import { F_DUPFD_CLOEXEC, Fd } from "../libc/fd.ts";
import { O_RDONLY, O_RDWR, open, tryLock } from "../libc/file.ts";
import { libc, openLibrary } from "../libc/libc.ts";

const TRANSFER = [
  /* resource */ "u32",
  /* context */ "u32",
  /* level */ "u32",
  /* stride */ "u32",
  /* layer stride */ "u32",
  /* box */ "buffer",
  /* offset */ "u64",
  /* iov */ "buffer",
  /* iovcnt */ "u32",
] as const;

const SYMBOLS = {
  init: { name: "virgl_renderer_init", parameters: [/* cookie */ "buffer", "i32", "buffer"], result: "i32" },
  cleanup: { name: "virgl_renderer_cleanup", parameters: [/* cookie */ "buffer"], result: "void" },
  reset: { name: "virgl_renderer_reset", parameters: [], result: "void" },
  setLogger: { name: "virgl_set_debug_callback", parameters: ["function"], result: "pointer" },
  useOwnContext: { name: "virgl_renderer_force_ctx_0", parameters: [], result: "void" },
  describeCapset: { name: "virgl_renderer_get_cap_set", parameters: ["u32", "buffer", "buffer"], result: "void" },
  fillCapset: { name: "virgl_renderer_fill_caps", parameters: ["u32", /* version */ "u32", "buffer"], result: "void" },
  createContext: { name: "virgl_renderer_context_create", parameters: ["u32", "u32", "buffer"], result: "i32" },
  destroyContext: { name: "virgl_renderer_context_destroy", parameters: ["u32"], result: "void" },
  addToContext: { name: "virgl_renderer_ctx_attach_resource", parameters: ["u32", "u32"], result: "void" },
  removeFromContext: { name: "virgl_renderer_ctx_detach_resource", parameters: ["u32", "u32"], result: "void" },
  submit: { name: "virgl_renderer_submit_cmd", parameters: ["buffer", "u32", /* words */ "i32"], result: "i32" },
  createResource: { name: "virgl_renderer_resource_create", parameters: ["buffer", "pointer", "u32"], result: "i32" },
  describeResource: { name: "virgl_renderer_resource_get_info", parameters: ["u32", "buffer"], result: "i32" },
  destroyResource: { name: "virgl_renderer_resource_unref", parameters: ["u32"], result: "void" },
  attach: { name: "virgl_renderer_resource_attach_iov", parameters: ["u32", "buffer", "i32"], result: "i32" },
  detach: { name: "virgl_renderer_resource_detach_iov", parameters: ["u32", "pointer", "pointer"], result: "void" },
  read: { name: "virgl_renderer_transfer_read_iov", parameters: TRANSFER, result: "i32" },
  write: { name: "virgl_renderer_transfer_write_iov", parameters: TRANSFER, result: "i32" },
  createFence: { name: "virgl_renderer_create_fence", parameters: [/* fence */ "u32", "u32"], result: "i32" },
  poll: { name: "virgl_renderer_poll", parameters: [], result: "void" },
} as const satisfies Deno.ForeignLibraryInterface;

export const VIRGL_RENDERER_USE_EGL = 1;
export const VIRGL_RENDERER_USE_SURFACELESS = 8;
export const VIRGL_RENDERER_USE_GLES = 16;

const CALLBACKS_VERSION = 2n;
/** The indexes of the 64-bit members of `struct virgl_renderer_callbacks` that are set, and the count of all of them. */
const CALLBACKS = { version: 0, write_fence: 1, get_drm_fd: 5, count: 6 };
const MAX_MESSAGE_BYTES = 512;

export type VirglCalls = Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];

let calls: VirglCalls | undefined;

/** Throws `NotFound` if the library is not installed. */
export function loadVirgl(): VirglCalls {
  return calls ??= openLibrary("libvirglrenderer.so.1", "the package libvirglrenderer1", SYMBOLS);
}

export function openRenderNode(path: string): Fd {
  return open(path, O_RDWR);
}

/** An array of `struct iovec`. The caller must keep it alive for as long as the library uses it. */
export function iovecs(spans: readonly { address: number | bigint; length: number }[]): BigUint64Array<ArrayBuffer> {
  const words = new BigUint64Array(new ArrayBuffer(16 * spans.length));
  spans.forEach(({ address, length }, i) => {
    words[2 * i] = BigInt(address);
    words[2 * i + 1] = BigInt(length);
  });
  return words;
}

export interface VirglSetup {
  readonly flags: number;
  /** An open render node. The library gets a duplicate, so the caller still has to close this one. */
  readonly renderNode?: Fd;
  /** Called from inside `poll`. Neither callback may throw. */
  onFence(fence: number): void;
  /** Gets each message that the library would otherwise print. */
  onMessage(text: string): void;
}

/** The running renderer. */
export class Virgl implements Disposable {
  readonly calls: VirglCalls = loadVirgl();
  /** `struct virgl_renderer_callbacks`, to which the library keeps a pointer. It also serves as the cookie. */
  readonly #table = new BigUint64Array(new ArrayBuffer(8 * CALLBACKS.count));
  readonly #callbacks: { close(): void }[];
  readonly #lock: Fd = lockLibrary();

  constructor({ flags, renderNode, onFence, onMessage }: VirglSetup) {
    const text = new Uint8Array(new ArrayBuffer(MAX_MESSAGE_BYTES));
    const logger = new Deno.UnsafeCallback({ parameters: ["pointer", "pointer"], result: "void" }, (format, values) => {
      libc().vsnprintf(text, text.length, format, values);
      const message = new TextDecoder().decode(text.subarray(0, text.indexOf(0))).trim();
      if (message) onMessage(message);
    });
    const fences = new Deno.UnsafeCallback({ parameters: ["pointer", "u32"], result: "void" }, (_, id) => onFence(id));
    const node = new Deno.UnsafeCallback(
      { parameters: ["pointer"], result: "i32" },
      // The library closes the fd that this returns.
      () => libc().fcntl(renderNode!.raw, F_DUPFD_CLOEXEC, 0),
    );
    this.#callbacks = [logger, fences, node];
    this.#table[CALLBACKS.version] = CALLBACKS_VERSION;
    this.#table[CALLBACKS.write_fence] = Deno.UnsafePointer.value(fences.pointer);
    if (renderNode) this.#table[CALLBACKS.get_drm_fd] = Deno.UnsafePointer.value(node.pointer);
    this.calls.setLogger(logger.pointer);
    if (this.calls.init(this.#table, flags, this.#table) === 0) return;
    this[Symbol.dispose]();
    throw new Deno.errors.NotSupported(
      renderNode || !(flags & VIRGL_RENDERER_USE_SURFACELESS)
        ? "Cannot start virgl: EGL cannot draw on the render node"
        : "Cannot start virgl: EGL cannot draw. On Debian, install libegl1, libegl-mesa0 and libgl1-mesa-dri",
    );
  }

  [Symbol.dispose](): void {
    if (this.#lock.raw < 0) return;
    this.calls.cleanup(this.#table);
    this.calls.setLogger(null);
    releaseEglThread();
    for (const callback of this.#callbacks) callback.close();
    this.#lock.close();
  }
}

/**
 * The library has one state for the process, so a second user would corrupt the first one's. Workers share no
 * variables, so the lock is a file lock, on a folder that belongs to this process alone.
 */
function lockLibrary(): Fd {
  using folder = open("/proc/self/fd", O_RDONLY);
  if (tryLock(folder)) return new Fd(folder.release());
  throw new Deno.errors.Busy("Cannot start virgl: a process can run it for one socket only");
}

/** Frees EGL's state for this thread. Otherwise EGL frees it twice when a Worker's thread ends along with the process. */
function releaseEglThread(): void {
  try {
    const egl = Deno.dlopen("libEGL.so.1", { eglReleaseThread: { parameters: [], result: "u32" } });
    egl.symbols.eglReleaseThread();
    egl.close();
  } catch {
    // With no EGL there is no state.
  }
}
