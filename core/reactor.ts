/**
 * The event loop under every socket, queue and host fd of an isolate: one epoll set.
 *
 * It works in slices and yields to Deno between them. When it runs out of work it sleeps in three steps, each deeper and
 * slower to wake from: it spins, it naps in a blocking wait, and it parks on another thread, where it uses no CPU.
 */
import { Epoll, EPOLLERR, EPOLLET, EPOLLHUP, EPOLLIN, EPOLLOUT } from "../ffi/epoll.ts";
import { drain, eventfd, signal } from "../ffi/eventfd.ts";
import { toError } from "./errors.ts";

/** The longest that promises, timers and signals wait for a busy reactor. */
const SLICE_MS = 1;
const SPIN_MS = 0.1;
const NAP_MS = 1;
const BLIND_TURNS = 15;
const MAX_SKIPS = 255;
/** Stands for EPOLLET, which is too large for a small integer of V8's. */
const EDGE = 1 << 20;

/** What an fd can be ready for. Combine the values with `|`. */
export const Readiness: {
  /** A read will not wait. */
  readonly READABLE: number;
  /** A write will not wait. */
  readonly WRITABLE: number;
  /** The other end is gone, or the fd has an error. This is reported along with any other interest. */
  readonly HANGUP: number;
  /** Beside other values in {@link Watch.want}: report each change once. Then read or write until the fd would wait. */
  readonly EDGE: number;
} = { READABLE: EPOLLIN, WRITABLE: EPOLLOUT, HANGUP: EPOLLHUP, EDGE };

/** An fd under observation. Dispose of it before closing the fd. */
export interface Watch extends Disposable {
  /** Says which {@link Readiness} values to report, for as long as they hold. 0 reports nothing. */
  want(interest: number): void;
}

/** Work for the next turn. It must not throw. */
export class Task {
  queued = false;
  constructor(readonly run: () => void) {}
}

/** A source of work that can be checked with no system call, such as a ring. Neither method may throw. */
export interface Poller {
  /** It is never armed, and the reactor does not sleep for as long as it wants to be polled. */
  readonly tireless: boolean;
  /** Schedules any work that has turned up. Returns whether it wants to be polled again. */
  poll(): boolean;
  /** Polling ends: from now on the source must wake the reactor through an fd. */
  arm(): void;
}

/**
 * Decides whether a way of waiting is worth trying. Spinning and napping both hold the thread, so they fail whenever the
 * next event depends on that thread or core, and whenever traffic is sparse. A failure costs many times what a success
 * saves, so each failure doubles the tries that are skipped after one, and each success takes off only one.
 */
class Backoff {
  #penalty = 0;
  #skips = 0;

  worthTrying(): boolean {
    if (this.#skips === 0) return true;
    this.#skips--;
    return false;
  }

  record(succeeded: boolean): void {
    if (succeeded) this.#penalty = Math.max(0, this.#penalty - 1);
    else this.#skips = this.#penalty = Math.min(MAX_SKIPS, this.#penalty * 2 + 1);
  }
}

class Reactor {
  /** A load generator turns this off, to sleep on its eventfds as a guest does. */
  maySpin = true;
  /**
   * Each nap that runs out is followed by one twice as long, up to this. Deno's own timers and I/O wait for a nap's end, so
   * they come at most twice as late. Only a program that does little else should raise it.
   */
  longestNapMs = NAP_MS;
  readonly #epoll = new Epoll();
  readonly #wakeFd = eventfd();
  /** By token. Tokens are not reused soon, so an event cannot reach a watch made after it was collected. */
  readonly #listeners = new Map<number, (events: number) => void>();
  #nextToken = 1;
  readonly #tasks: (Task | undefined)[] = [];
  #taskCount = 0;
  readonly #pollers: (Poller | undefined)[] = [];
  #pollerCount = 0;
  /** The last sweep kept a poller that never sleeps. */
  #tireless = false;
  readonly #spins = new Backoff();
  readonly #naps = new Backoff();
  /** When the last nap ran out, until work turns up again. */
  #napEnd = 0;
  #napMs = NAP_MS;
  #pendingPromises = 0;
  /** A slice is running or about to. */
  #awake = false;
  #idle = false;
  #parked = false;

  constructor() {
    this.#epoll.add(this.#wakeFd.raw, EPOLLIN, 0);
  }

  watch(fd: number, listener: (events: number) => void, onError: (error: Error) => void): Watch {
    let token: number;
    do token = this.#nextToken = this.#nextToken % 0x3fffffff + 1; while (this.#listeners.has(token));
    let wanted = 0;
    this.#listeners.set(token, (events) => {
      // The interest may have changed since the event was collected.
      const ready = wanted && (events & wanted) | (events & (EPOLLHUP | EPOLLERR) ? EPOLLHUP : 0);
      try {
        if (ready) listener(ready);
      } catch (error) {
        onError(toError(error));
      }
    });
    const want = (interest: number): void => {
      if (interest === wanted || !this.#listeners.has(token)) return;
      // epoll reports a hang-up whatever the interest is, so wanting nothing means leaving the set.
      const events = interest & EDGE ? interest & ~EDGE | EPOLLET : interest;
      if (interest === 0) this.#epoll.remove(fd);
      else if (wanted === 0) this.#epoll.add(fd, events, token);
      else this.#epoll.modify(fd, events, token);
      wanted = interest;
    };
    if (!this.#awake) this.#park();
    return {
      want,
      [Symbol.dispose]: () => {
        want(0);
        this.#listeners.delete(token);
        // A parked wait keeps the process alive.
        if (this.#listeners.size === 0 && this.#parked) signal(this.#wakeFd.raw);
      },
    };
  }

  schedule(task: Task): void {
    if (task.queued) return;
    task.queued = true;
    this.#tasks[this.#taskCount++] = task;
    this.#wake();
  }

  /** The caller sees to it that a poller is added only once at a time. */
  poll(poller: Poller): void {
    this.#pollers[this.#pollerCount++] = poller;
    this.#wake();
  }

  /** Counts promises that wait on Deno's own event loop, which a nap would hold up. */
  addPendingPromises(change: number): void {
    this.#pendingPromises += change;
  }

  #wake(): void {
    this.#idle = false;
    this.#judgeNap();
    if (this.#awake) return;
    this.#awake = true;
    setImmediate(this.#slice);
  }

  readonly #slice = (): void => {
    const napping = this.#idle;
    if (napping && !this.#nap()) {
      const again = this.#napEnd !== 0 && (this.#napMs *= 2) <= this.longestNapMs;
      return again ? void setImmediate(this.#slice) : this.#park();
    }
    this.#napMs = NAP_MS;
    const outOfWork = this.#work(napping);
    this.#sweepPollers(true);
    this.#idle = outOfWork && this.#taskCount === 0 && this.#pollerCount === 0;
    // Yielding before every nap lets the promises that this slice resolved run first.
    setImmediate(this.#slice);
  };

  /**
   * Takes turns until the slice is over. Returns whether the work ran out first.
   *
   * @param dispatched The fds of the first turn have been seen to already.
   */
  #work(dispatched: boolean): boolean {
    const sliceEnd = performance.now() + SLICE_MS;
    let spinEnd = 0;
    for (let blindTurns = 0;; dispatched = false) {
      // While the rings bring work and the fds bring none, asking epoll every time would cost more than the work.
      const ready = dispatched ? 1 : blindTurns-- > 0 ? 0 : this.#dispatch(0);
      const ran = this.#runTasks();
      if (ran === 0 && !this.#tireless) blindTurns = 0;
      else if (ready === 0 && blindTurns < 0) blindTurns = BLIND_TURNS;
      const now = performance.now();
      if (ready + ran > 0 || this.#tireless) {
        if (spinEnd !== 0) this.#spins.record(true);
        spinEnd = 0;
        if (now > sliceEnd) return false;
        if (this.#taskCount > 0 || this.#tireless) continue;
      }
      if (spinEnd === 0) {
        // There is no need to ask epoll once more, since the nap does.
        if (!this.maySpin || !this.#spins.worthTrying()) return true;
        spinEnd = now + SPIN_MS;
      } else if (now > spinEnd) {
        this.#spins.record(false);
        return true;
      }
    }
  }

  /** Calls the listeners of the fds that are ready, and returns how many those are. */
  #dispatch(timeoutMs: number): number {
    const ready = this.#epoll.wait(timeoutMs);
    for (let i = 0; i < ready; i++) {
      const token = this.#epoll.tokenAt(i);
      if (token === 0) drain(this.#wakeFd.raw);
      else this.#listeners.get(token)?.(this.#epoll.eventsAt(i));
    }
    return ready;
  }

  #sweepPollers(arming: boolean): void {
    const pollers = this.#pollers;
    let kept = 0;
    this.#tireless = false;
    for (let i = 0; i < this.#pollerCount; i++) {
      const poller = pollers[i]!;
      pollers[i] = undefined;
      if (arming && !poller.tireless) poller.arm();
      else if (poller.poll()) this.#tireless = (pollers[kept++] = poller).tireless || this.#tireless;
    }
    this.#pollerCount = kept;
  }

  /** Returns how many there were. */
  #runTasks(): number {
    this.#sweepPollers(false);
    // What these tasks schedule waits for the next turn, so that no source can keep the turn to itself.
    const tasks = this.#tasks;
    const due = this.#taskCount;
    for (let i = 0; i < due; i++) {
      tasks[i]!.queued = false;
      tasks[i]!.run();
    }
    for (let i = 0; i < this.#taskCount; i++) tasks[i] = i + due < this.#taskCount ? tasks[i + due] : undefined;
    this.#taskCount -= due;
    return due;
  }

  /** Returns whether any fd was ready. */
  #nap(): boolean {
    this.#napEnd = 0;
    if (this.#listeners.size === 0) return false;
    if (this.#pendingPromises > 0 || !this.#naps.worthTrying()) return this.#dispatch(0) > 0;
    const woken = this.#dispatch(this.#napMs) > 0;
    if (woken) this.#naps.record(true);
    else this.#napEnd = performance.now();
    return woken;
  }

  /** A nap that ran out did harm only if work turns up right after it, and so was probably waiting for this thread. */
  #judgeNap(): void {
    if (this.#napEnd === 0) return;
    if (performance.now() - this.#napEnd < NAP_MS) this.#naps.record(false);
    this.#napEnd = 0;
  }

  #park(): void {
    this.#awake = false;
    if (this.#parked) return void (this.#listeners.size === 0 && signal(this.#wakeFd.raw));
    if (this.#listeners.size === 0) return;
    this.#parked = true;
    this.#epoll.ready().then(() => {
      this.#parked = this.#idle = false;
      this.#judgeNap();
      if (this.#awake) return;
      this.#awake = true;
      this.#slice();
    });
  }
}

let instance: Reactor | undefined;

/** This isolate's reactor. */
export function reactor(): Reactor {
  return instance ??= new Reactor();
}

/**
 * Watches a non-blocking fd from the loop that serves the queues. Nothing is reported until {@link Watch.want} is called.
 * A watch keeps the process alive until it is disposed of.
 *
 * @param fd A socket, pipe, eventfd or character device.
 * @param listener Gets the {@link Readiness} values that hold.
 * @param onError Gets whatever `listener` throws.
 */
export function watch(fd: number, listener: (ready: number) => void, onError: (error: Error) => void): Watch {
  return reactor().watch(fd, listener, onError);
}

/** Reports each write to an eventfd or pipe once, whether or not it is read. */
export function watchSignals(fd: number, listener: () => void, onError: (error: Error) => void): Watch {
  using stack = new DisposableStack();
  const watch = stack.use(reactor().watch(fd, listener, onError));
  watch.want(EPOLLIN | EDGE);
  stack.move();
  return watch;
}
