import { check, checkReady } from "../libc/errno.ts";
import { Fd, O_CLOEXEC } from "../libc/fd.ts";
import { libc } from "../libc/libc.ts";

export const EPOLLIN = 0x1;
export const EPOLLOUT = 0x4;
export const EPOLLERR = 0x8;
export const EPOLLHUP = 0x10;
export const EPOLLRDHUP = 0x2000;
export const EPOLLET = 1 << 31;

const EPOLL_CTL_ADD = 1;
const EPOLL_CTL_DEL = 2;
const EPOLL_CTL_MOD = 3;
const MAX_EVENTS = 256;

// `struct epoll_event` is packed only on x86-64, where it has 12 bytes instead of 16.
const EVENT_WORDS = Deno.build.arch === "x86_64" ? 3 : 4;
const TOKEN_WORD = EVENT_WORDS - 2;

/** An epoll set. Each fd in it has a 32-bit token that comes back with its events. */
export class Epoll implements Disposable {
  readonly #fd = new Fd(check(libc().epoll_create1(O_CLOEXEC), "create an epoll set"));
  readonly #change = new Int32Array(new ArrayBuffer(EVENT_WORDS * 4));
  readonly #ready = new Int32Array(MAX_EVENTS * EVENT_WORDS);

  add(fd: number, events: number, token: number): void {
    check(this.#control(EPOLL_CTL_ADD, fd, events, token), "watch an fd");
  }

  modify(fd: number, events: number, token: number): void {
    check(this.#control(EPOLL_CTL_MOD, fd, events, token), "watch an fd");
  }

  /** Call this before closing the fd, which otherwise stays in the set while another process holds a copy. */
  remove(fd: number): void {
    this.#control(EPOLL_CTL_DEL, fd, 0, 0);
  }

  #control(operation: number, fd: number, events: number, token: number): number {
    this.#change[0] = events;
    this.#change[TOKEN_WORD] = token;
    return libc().epoll_ctl(this.#fd.raw, operation, fd, this.#change);
  }

  /** Blocks this thread for at most `timeoutMs`, and returns how many fds are ready. */
  wait(timeoutMs: number): number {
    return checkReady(libc().epoll_wait(this.#fd.raw, this.#ready, MAX_EVENTS, timeoutMs), "wait for events") ?? 0;
  }

  eventsAt(index: number): number {
    return this.#ready[index * EVENT_WORDS];
  }

  tokenAt(index: number): number {
    return this.#ready[index * EVENT_WORDS + TOKEN_WORD];
  }

  /** Waits on another thread until {@link wait} has something to report. It may also resolve early. */
  async ready(): Promise<void> {
    await libc().pollOffThread(pollfd(this.#fd.raw, EPOLLIN), 1, -1);
  }

  [Symbol.dispose](): void {
    this.#fd.close();
  }
}

/** poll() for one fd. Returns `revents`, after blocking this thread for at most `timeoutMs`. */
export function pollNow(fd: number, events: number, timeoutMs = 0): number {
  const entry = pollfd(fd, events);
  libc().poll(entry, 1, timeoutMs);
  return entry[1] >>> 16;
}

/** A `struct pollfd`. The EPOLL constants above have the same values as their POLL counterparts. */
function pollfd(fd: number, events: number): Int32Array {
  const entry = new Int32Array(new ArrayBuffer(8));
  entry[0] = fd;
  entry[1] = events;
  return entry;
}
