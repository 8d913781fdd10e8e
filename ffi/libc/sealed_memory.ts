import { check } from "./errno.ts";
import { Fd } from "./fd.ts";
import { cString, libc } from "./libc.ts";
import { Mapping, resizeFile } from "./mapping.ts";

const MFD_CLOEXEC = 1;
const MFD_ALLOW_SEALING = 2;
const F_ADD_SEALS = 1033;
const F_SEAL_SEAL = 1;
const F_SEAL_SHRINK = 2;
const F_SEAL_GROW = 4;
/** Mappings that exist already stay writable. */
const F_SEAL_FUTURE_WRITE = 0x10;

/**
 * Memory to share with a process that is not trusted. That process can only read it. If it could shrink the file, our
 * next write would raise SIGBUS.
 */
export class SealedMemory implements Disposable {
  readonly fd: Fd;
  readonly bytes: Uint8Array;
  readonly #owned: DisposableStack;

  constructor(name: string, size: number) {
    using stack = new DisposableStack();
    const raw = libc().memfd_create(cString(name), MFD_CLOEXEC | MFD_ALLOW_SEALING);
    this.fd = stack.use(new Fd(check(raw, "create shared memory")));
    resizeFile(this.fd, size);
    this.bytes = new Uint8Array(stack.use(new Mapping(raw, 0, size)).buffer);
    const seals = F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_FUTURE_WRITE | F_SEAL_SEAL;
    check(libc().fcntl(raw, F_ADD_SEALS, seals), "seal shared memory");
    this.#owned = stack.move();
  }

  [Symbol.dispose](): void {
    this.#owned.dispose();
  }
}
