import { check } from "../libc/errno.ts";
import { Fd, O_CLOEXEC, O_NONBLOCK } from "../libc/fd.ts";
import { libc } from "../libc/libc.ts";
import type { Mapping } from "../libc/mapping.ts";

const SYS_USERFAULTFD = Deno.build.arch === "x86_64" ? 323n : 282n;
const UFFD_API = 0xaan;
const UFFDIO_API = 0xc018aa3f;
const UFFDIO_REGISTER = 0xc020aa00;
const UFFDIO_REGISTER_MODE_MISSING = 1n;
const MADV_NOHUGEPAGE = 15;

/** An fd that reports page faults, including those inside system calls. Most systems require privilege for this. */
export function userfaultfd(): Fd {
  const action = "use userfaultfd, which needs CAP_SYS_PTRACE or the sysctl vm.unprivileged_userfaultfd=1";
  using stack = new DisposableStack();
  const flags = BigInt(O_CLOEXEC | O_NONBLOCK);
  const fd = stack.use(new Fd(check(libc().syscall(SYS_USERFAULTFD, flags, 0n, 0n, 0n, 0n), action)));
  // struct uffdio_api: api, features, ioctls.
  check(libc().ioctl(fd.raw, UFFDIO_API, BigUint64Array.of(UFFD_API, 0n, 0n)), action);
  stack.move();
  return fd;
}

/** From now on, touching a missing page of `mapping` waits until the reader of `fd` has supplied it. */
export function reportMissingPages(fd: Fd, { pages: { start, length } }: Mapping): void {
  // A transparent huge page would fill the neighbouring pages with zeros. A kernel without them fails this call, which
  // is harmless.
  libc().madvise(start, length, MADV_NOHUGEPAGE);
  // struct uffdio_register: range.start, range.len, mode, ioctls.
  const request = BigUint64Array.of(start, length, UFFDIO_REGISTER_MODE_MISSING, 0n);
  check(libc().ioctl(fd.raw, UFFDIO_REGISTER, request), "register memory with userfaultfd");
}
