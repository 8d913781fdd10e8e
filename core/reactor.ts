/**
 * The event loop under every socket, queue and host fd of an isolate: one epoll set.
 *
 * It works in slices and yields to Deno between them. When it runs out of work it waits in three ways, each cheaper than
 * the one before and slower to wake from:
 *
 * 1. It spins, polling the rings and the fds.
 * 2. It blocks this thread in `epoll_wait`, which holds up Deno's own timers and I/O.
 * 3. It sleeps: another thread waits for the epoll set, and this one belongs to Deno.
 */
import { Epoll, EPOLLERR, EPOLLET, EPOLLHUP, EPOLLIN, EPOLLOUT } from "../ffi/kernel/epoll.ts";
import { drain, eventfd, signal } from "../ffi/kernel/eventfd.ts";
import { toError } from "./errors.ts";

/** The longest that promises, timers and signals wait for a busy reactor. */
const SLICE_MS = 1;
const SPIN_MS = 0.1;
const BLOCKING_WAIT_MS = 1;
/** While only the rings bring work, epoll is asked once in this many turns. */
const TURNS_WITHOUT_EPOLL = 15;
/** The most tries that a {@link Backoff} skips. */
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
  readonly busyPoll: boolean;
  /** Schedules any work that has turned up. Returns whether it wants to be polled again. */
  poll(): boolean;
  /** Polling ends: from now on the source must wake the reactor through an fd. */
  arm(): void;
}

/**
 * Decides whether a way of waiting is worth trying. Spinning and blocking both hold the thread, so they fail whenever the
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
   * Each blocking wait that times out is followed by one twice as long, up to this. Deno's own timers and I/O then come
   * at most twice as late. Only a program that does little else should raise it.
   */
  maxBlockingWaitMs = BLOCKING_WAIT_MS;
  readonly #epoll = new Epoll();
  readonly #wakeFd = eventfd();
  /** By token. Tokens are not reused soon, so an event cannot reach a watch made after it was collected. */
  readonly #listeners = new Map<number, (events: number) => void>();
  #nextToken = 1;
  readonly #tasks: (Task | undefined)[] = [];
  #taskCount = 0;
  readonly #pollers: (Poller | undefined)[] = [];
  #pollerCount = 0;
  /** One of the pollers is busy polling, so the reactor does not wait at all. */
  #busyPolling = false;
  readonly #spins = new Backoff();
  readonly #blockingWaits = new Backoff();
  /** When the last blocking wait timed out, or 0 if work has turned up since. */
  #timedOutAt = 0;
  #waitMs = BLOCKING_WAIT_MS;
  #pendingPromises = 0;
  /** "idle" means that the next slice begins with a blocking wait. While "asleep", no slice is scheduled. */
  #state: "working" | "idle" | "asleep" = "asleep";
  /** Another thread is waiting for the epoll set. It may still be doing so after something else has woken the reactor. */
  #threadWaiting = false;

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
    if (this.#state === "asleep") this.#sleep();
    return {
      want,
      [Symbol.dispose]: () => {
        want(0);
        this.#listeners.delete(token);
        // The waiting thread keeps the process alive.
        if (this.#listeners.size === 0 && this.#threadWaiting) signal(this.#wakeFd.raw);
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

  /** Counts promises that wait on Deno's own event loop, which a blocking wait would hold up. */
  addPendingPromises(change: number): void {
    this.#pendingPromises += change;
  }

  #wake(): void {
    if (this.#foundWork()) setImmediate(this.#slice);
  }

  /** Returns whether the reactor was asleep, and so needs a slice to be started. */
  #foundWork(): boolean {
    const wasAsleep = this.#state === "asleep";
    this.#state = "working";
    this.#checkWhetherWaitDelayedWork();
    return wasAsleep;
  }

  readonly #slice = (): void => {
    const wasIdle = this.#state === "idle";
    if (wasIdle && !this.#blockingWait()) {
      const waitAgain = this.#timedOutAt !== 0 && (this.#waitMs *= 2) <= this.maxBlockingWaitMs;
      return waitAgain ? void setImmediate(this.#slice) : this.#sleep();
    }
    this.#waitMs = BLOCKING_WAIT_MS;
    const outOfWork = this.#work(wasIdle);
    this.#sweepPollers(true);
    this.#state = outOfWork && this.#taskCount === 0 && this.#pollerCount === 0 ? "idle" : "working";
    // Yielding before every blocking wait lets the promises that this slice resolved run first.
    setImmediate(this.#slice);
  };

  /**
   * Takes turns until the slice is over. Returns whether the work ran out first.
   *
   * @param wokenByFds A blocking wait has just called the listeners of ready fds, so the first turn need not ask epoll.
   */
  #work(wokenByFds: boolean): boolean {
    const sliceEnd = performance.now() + SLICE_MS;
    let spinEnd = 0;
    for (let turnsWithoutEpoll = 0;; wokenByFds = false) {
      let ready = 0;
      if (wokenByFds) ready = 1;
      else if (turnsWithoutEpoll-- <= 0) ready = this.#dispatch(0);
      const ran = this.#runTasks();
      // While the rings bring work and the fds bring none, asking epoll every time would cost more than the work.
      if (ran === 0 && !this.#busyPolling) turnsWithoutEpoll = 0;
      else if (ready === 0 && turnsWithoutEpoll < 0) turnsWithoutEpoll = TURNS_WITHOUT_EPOLL;
      const now = performance.now();
      if (ready + ran > 0 || this.#busyPolling) {
        if (spinEnd !== 0) this.#spins.record(true);
        spinEnd = 0;
        if (now > sliceEnd) return false;
        if (this.#taskCount > 0 || this.#busyPolling) continue;
      }
      if (spinEnd === 0) {
        // There is no need to ask epoll once more, since the blocking wait does.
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

  /** Polls each poller, or arms it at the end of a slice, and keeps those that want to be polled again. */
  #sweepPollers(arming: boolean): void {
    const pollers = this.#pollers;
    let kept = 0;
    this.#busyPolling = false;
    for (let i = 0; i < this.#pollerCount; i++) {
      const poller = pollers[i]!;
      pollers[i] = undefined;
      if (arming && !poller.busyPoll) poller.arm();
      else if (poller.poll()) {
        pollers[kept++] = poller;
        this.#busyPolling ||= poller.busyPoll;
      }
    }
    this.#pollerCount = kept;
  }

  /** Runs the tasks that are due, and returns their count. */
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
  #blockingWait(): boolean {
    this.#timedOutAt = 0;
    if (this.#listeners.size === 0) return false;
    if (this.#pendingPromises > 0 || !this.#blockingWaits.worthTrying()) return this.#dispatch(0) > 0;
    const woken = this.#dispatch(this.#waitMs) > 0;
    if (woken) this.#blockingWaits.record(true);
    else this.#timedOutAt = performance.now();
    return woken;
  }

  /** Work that turns up right after a blocking wait has timed out was probably held up by it. That counts as a failure. */
  #checkWhetherWaitDelayedWork(): void {
    if (this.#timedOutAt === 0) return;
    if (performance.now() - this.#timedOutAt < BLOCKING_WAIT_MS) this.#blockingWaits.record(false);
    this.#timedOutAt = 0;
  }

  #sleep(): void {
    this.#state = "asleep";
    if (this.#threadWaiting) return void (this.#listeners.size === 0 && signal(this.#wakeFd.raw));
    if (this.#listeners.size === 0) return;
    this.#threadWaiting = true;
    this.#epoll.ready().then(() => {
      this.#threadWaiting = false;
      if (this.#foundWork()) this.#slice();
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
