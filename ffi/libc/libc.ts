/**
 * The one table of libc functions. The library is opened on first use, so importing needs no permission.
 *
 * Lengths and results that C declares as `size_t` are 32 bits here, because a 64-bit parameter costs up to 300 ns more
 * per call. Linux moves less than 2 GiB per call anyway.
 */
const SYMBOLS = {
  __errno_location: { parameters: [], result: "pointer" },
  strerror: { parameters: ["i32"], result: "pointer" },
  getenv: { parameters: ["buffer"], result: "pointer" },
  vsnprintf: {
    parameters: ["buffer", /* size */ "u32", /* format */ "pointer", /* va_list */ "pointer"],
    result: "i32",
  },
  sigaction: { parameters: ["i32", /* new */ "buffer", /* old */ "buffer"], result: "i32" },
  syscall: { parameters: [/* number */ "i64", "u64", "u64", "u64", "u64", "u64"], result: "i32" },

  open: { parameters: ["buffer", /* flags */ "i32", /* mode */ "u32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  fcntl: { parameters: ["i32", /* command */ "i32", /* argument */ "i32"], result: "i32" },
  ioctl: { parameters: ["i32", /* request */ "u32", /* argument */ "buffer"], result: "i32" },
  ioctlValue: { name: "ioctl", parameters: ["i32", /* request */ "u32", /* argument */ "u64"], result: "i32" },
  statx: { parameters: ["i32", /* path */ "buffer", /* flags */ "i32", /* mask */ "u32", "buffer"], result: "i32" },
  isatty: { parameters: ["i32"], result: "i32" },
  flock: { parameters: ["i32", /* operation */ "i32"], result: "i32" },
  unlink: { parameters: ["buffer"], result: "i32" },
  rename: { parameters: [/* from */ "buffer", /* to */ "buffer"], result: "i32" },
  read: { parameters: ["i32", "buffer", /* count */ "u32"], result: "i32" },
  write: { parameters: ["i32", "buffer", /* count */ "u32"], result: "i32" },
  readv: { parameters: ["i32", /* iov */ "buffer", /* iovcnt */ "i32"], result: "i32" },
  writev: { parameters: ["i32", /* iov */ "buffer", /* iovcnt */ "i32"], result: "i32" },
  preadv: { parameters: ["i32", /* iov */ "buffer", /* iovcnt */ "i32", /* offset */ "i64"], result: "i32" },
  pwritev: { parameters: ["i32", /* iov */ "buffer", /* iovcnt */ "i32", /* offset */ "i64"], result: "i32" },
  preadvOffThread: { name: "preadv", parameters: ["i32", "buffer", "i32", "i64"], result: "i32", nonblocking: true },
  pwritevOffThread: { name: "pwritev", parameters: ["i32", "buffer", "i32", "i64"], result: "i32", nonblocking: true },
  fallocateOffThread: { name: "fallocate", parameters: ["i32", "i32", "i64", "i64"], result: "i32", nonblocking: true },
  lseek: { parameters: ["i32", /* offset */ "i64", /* whence */ "i32"], result: "i64" },
  pipe2: { parameters: [/* int[2] */ "buffer", /* flags */ "i32"], result: "i32" },

  socket: { parameters: [/* domain */ "i32", /* type */ "i32", /* protocol */ "i32"], result: "i32" },
  socketpair: { parameters: ["i32", "i32", "i32", /* int[2] */ "buffer"], result: "i32" },
  bind: { parameters: ["i32", /* sockaddr */ "buffer", "u32"], result: "i32" },
  connect: { parameters: ["i32", /* sockaddr */ "buffer", "u32"], result: "i32" },
  listen: { parameters: ["i32", /* backlog */ "i32"], result: "i32" },
  accept4: { parameters: ["i32", /* sockaddr */ "pointer", "pointer", /* flags */ "i32"], result: "i32" },
  shutdown: { parameters: ["i32", /* how */ "i32"], result: "i32" },
  getsockname: { parameters: ["i32", /* sockaddr */ "buffer", /* length */ "buffer"], result: "i32" },
  getpeername: { parameters: ["i32", /* sockaddr */ "buffer", /* length */ "buffer"], result: "i32" },
  getaddrinfo: {
    parameters: [/* host */ "buffer", /* port */ "buffer", /* hints */ "buffer", "buffer"],
    result: "i32",
  },
  freeaddrinfo: { parameters: ["pointer"], result: "void" },
  gai_strerror: { parameters: ["i32"], result: "pointer" },
  getnameinfo: {
    parameters: [/* sockaddr */ "buffer", "u32", /* host */ "buffer", "u32", /* port */ "buffer", "u32", "i32"],
    result: "i32",
  },
  getsockopt: { parameters: ["i32", /* level */ "i32", /* name */ "i32", "buffer", "buffer"], result: "i32" },
  setsockopt: { parameters: ["i32", /* level */ "i32", /* name */ "i32", "buffer", "u32"], result: "i32" },
  send: { parameters: ["i32", "buffer", /* length */ "u32", /* flags */ "i32"], result: "i32" },
  sendOffThread: { name: "send", parameters: ["i32", "buffer", "u32", "i32"], result: "i32", nonblocking: true },
  recv: { parameters: ["i32", "buffer", /* length */ "u32", /* flags */ "i32"], result: "i32" },
  sendmsg: { parameters: ["i32", /* msghdr */ "buffer", /* flags */ "i32"], result: "i32" },
  recvmsg: { parameters: ["i32", /* msghdr */ "buffer", /* flags */ "i32"], result: "i32" },

  memfd_create: { parameters: [/* name */ "buffer", /* flags */ "u32"], result: "i32" },
  ftruncate: { parameters: ["i32", /* length */ "i64"], result: "i32" },
  mmap: {
    parameters: [/* address */ "usize", /* length */ "usize", /* prot */ "i32", /* flags */ "i32", "i32", "i64"],
    result: "isize",
  },
  memcmp: { parameters: ["usize", "usize", /* length */ "u32"], result: "i32" },
  memmove: { parameters: [/* to */ "usize", /* from */ "usize", /* length */ "u32"], result: "void" },
  /**
   * Returns the address of a buffer without allocating. labs() leaves its argument alone, as no address is negative.
   */
  identity: { name: "labs", parameters: ["buffer"], result: "usize" },
  getpagesize: { parameters: [], result: "i32" },
  munmap: { parameters: [/* address */ "usize", /* length */ "usize"], result: "i32" },
  madvise: { parameters: [/* address */ "usize", /* length */ "usize", /* advice */ "i32"], result: "i32" },

  eventfd: { parameters: [/* initval */ "u32", /* flags */ "i32"], result: "i32" },
  epoll_create1: { parameters: [/* flags */ "i32"], result: "i32" },
  epoll_ctl: { parameters: ["i32", /* op */ "i32", /* fd */ "i32", /* epoll_event */ "buffer"], result: "i32" },
  epoll_wait: { parameters: ["i32", "buffer", /* maxevents */ "i32", /* timeout */ "i32"], result: "i32" },
  poll: { parameters: [/* pollfd */ "buffer", /* nfds */ "u32", /* timeout */ "i32"], result: "i32" },
  pollOffThread: { name: "poll", parameters: ["buffer", "u32", "i32"], result: "i32", nonblocking: true },
} as const satisfies Deno.ForeignLibraryInterface;

type Libc = Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];

let symbols: Libc | undefined;
let errnoCell: Int32Array;

/** The functions of libc. */
export function libc(): Libc {
  return symbols ?? load();
}

function load(): Libc {
  const { os, arch, target } = Deno.build;
  if (os !== "linux" || (arch !== "x86_64" && arch !== "aarch64") || !target.endsWith("gnu")) {
    throw new Deno.errors.NotSupported(
      `Cannot run on ${target}: vhostkit needs Linux with glibc, on x86-64 or arm64`,
    );
  }
  symbols = Deno.dlopen("libc.so.6", SYMBOLS).symbols;
  errnoCell = new Int32Array(Deno.UnsafePointerView.getArrayBuffer(symbols.__errno_location()!, 4));
  return symbols;
}

/** Opens another native library, which is never closed. If it is missing, the error names `debianPackage`. */
export function openLibrary<const S extends Deno.ForeignLibraryInterface>(
  name: string,
  debianPackage: string,
  table: S,
): Deno.DynamicLibrary<S>["symbols"] {
  libc();
  try {
    return Deno.dlopen(name, table).symbols;
  } catch (cause) {
    const reason = (cause as Error).message.replace(/^(Could not open library: )+/, "");
    throw new Deno.errors.NotFound(`Cannot load ${name}: install ${debianPackage}, as Debian calls it (${reason})`, {
      cause,
    });
  }
}

/** This thread's `errno`. Read it straight after the call that failed. */
export function errno(): number {
  return errnoCell[0];
}

/** libc's message for an error number. */
export function strerror(code: number): string {
  return Deno.UnsafePointerView.getCString(libc().strerror(code)!);
}

/** An environment variable, with no need for `--allow-env`. */
export function getenv(name: string): string | undefined {
  const value = libc().getenv(cString(name));
  return value ? Deno.UnsafePointerView.getCString(value) : undefined;
}

/** The text as UTF-8 with a terminator. */
export function cString(text: string): Uint8Array {
  if (text.includes("\0")) throw new TypeError(`Cannot use ${JSON.stringify(text)}: it contains a NUL character`);
  return new TextEncoder().encode(`${text}\0`);
}

/** The address of a view's first byte. It is valid for as long as the caller keeps the view alive. */
export function addressOf(bytes: Uint8Array): bigint {
  // Asking for the buffer moves a small array off V8's heap, where the collector could relocate it.
  return Deno.UnsafePointer.value(Deno.UnsafePointer.of(bytes.buffer as ArrayBuffer)) + BigInt(bytes.byteOffset);
}

/** Native memory as a buffer. The caller must detach the buffer before that memory goes away. */
export function bufferAt(address: bigint, length: number): ArrayBuffer {
  return Deno.UnsafePointerView.getArrayBuffer(Deno.UnsafePointer.create(address)!, length);
}
