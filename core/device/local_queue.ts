import type { Fd } from "../../ffi/libc/fd.ts";
import { GuestError, hex } from "../errors.ts";
import { IotlbMiss, VHOST_ACCESS_RO } from "../memory/address_space.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import type { RequestPool } from "../queue/request_pool.ts";
import type { BurstHandler } from "./device.ts";
import type { RequestLoop } from "./request_loop.ts";
import { RingRun } from "./ring_run.ts";
import { type Access, ServedQueue } from "./served_queue.ts";
import { listenForKicks, reportBroken } from "./signals.ts";
import type { QueueContext, RingLocation, RingPosition, RingSetup, Virtqueue } from "./virtqueue.ts";

/** A monitor that resumes a guest may kick a ring before it enables it. Discarding at once would lose those packets. */
const DISCARD_DELAY_MS = 500;
/** How often a ring with no kick fd is looked at. */
const POLL_INTERVAL_MS = 1;

/** The condition of the ring. */
type RingState =
  | { readonly name: "stopped" }
  | { readonly name: "ready"; readonly run: RingRun }
  /** It cannot be read for now: its memory has been removed, or the translation for `miss` is on its way. */
  | { readonly name: "waiting"; readonly run: RingRun; readonly miss?: IotlbMiss }
  /** The driver has broken a rule. The ring is tried again at the next start, and when guest memory changes. */
  | { readonly name: "broken"; readonly run: RingRun }
  /** The device is finishing its requests. */
  | { readonly name: "stopping"; readonly run: RingRun };

/** What the transport wants of the ring. */
type Activation =
  | "enabled"
  /** The device is finishing its requests. */
  | "disabling"
  /** Some monitors reset a device this way, and the guest then reuses the ring's pages. So the ring is not touched. */
  | "disabled"
  /** Disabled, but a kick has shown that the ring is still there, and it is being emptied. */
  | "discarding";

/** A virtqueue that this thread serves. From its two states it works out what its {@link ServedQueue} may do. */
export class LocalQueue implements Virtqueue {
  readonly queue: ServedQueue;
  readonly #context: QueueContext;
  readonly #busyPoll: boolean;
  readonly #discards: boolean;
  readonly #finishesRequests: boolean;
  #state: RingState = { name: "stopped" };
  #activation: Activation;
  #kicks: Disposable | undefined;
  #discardTimer: ReturnType<typeof setTimeout> | undefined;
  /** When the device's time to finish its requests is up. A stop that follows a disabling does not start it again. */
  #drainDeadline: number | undefined;

  constructor(index: number, handler: BurstHandler | RequestLoop, context: QueueContext, busyPoll: boolean) {
    this.queue = new ServedQueue(index, handler, context.report);
    this.#context = context;
    this.#busyPoll = busyPoll;
    this.#discards = (handler as BurstHandler).discardWhileDisabled === true;
    this.#finishesRequests = !this.queue.hasBurstHandler || (handler as BurstHandler).finishesRequests === true;
    this.#activation = context.startsEnabled ? "enabled" : "disabled";
  }

  get maxSize(): number {
    return this.#context.maxQueueSize ?? MAX_RING_SIZE;
  }

  get running(): boolean {
    return this.#state.name !== "stopped";
  }

  get enabled(): boolean {
    return this.#activation === "enabled";
  }

  get #run(): RingRun | undefined {
    return this.#state.name === "stopped" ? undefined : this.#state.run;
  }

  #enter(state: RingState): void {
    this.#state = state;
    this.#update();
  }

  #activate(activation: Activation): void {
    clearTimeout(this.#discardTimer);
    this.#discardTimer = undefined;
    this.#activation = activation;
    this.#update();
  }

  /** Passes the two states on to the served queue and to the device. */
  #update(): void {
    this.queue.setAccess(this.#access());
    const enabled = this.enabled && (this.#state.name === "ready" || this.#state.name === "waiting");
    if (enabled === this.queue.enabled) return;
    this.queue.enabled = enabled;
    this.#context.onEnabledChange(this.queue);
  }

  #access(): Access {
    const { name } = this.#state;
    if (!this.#run?.mapped || (this.#activation === "disabled" && name !== "stopping")) return "none";
    if (name !== "ready" || this.#activation === "disabling") return "finish";
    return this.enabled ? "serve" : "discard";
  }

  setKick(fd: Fd | undefined): void {
    const timer = fd ? undefined : setInterval(() => this.queue.wake(), POLL_INTERVAL_MS);
    const kicks = fd && listenForKicks(fd, () => this.#onKick(), this.#context.report);
    this.#kicks?.[Symbol.dispose]();
    this.#kicks = kicks ?? { [Symbol.dispose]: () => clearInterval(timer) };
    this.queue.wake();
  }

  #onKick(): void {
    if (this.#activation !== "disabled") return this.queue.wake();
    if (!this.#discards || !this.running) return;
    this.#discardTimer ??= setTimeout(() => this.#activate("discarding"), DISCARD_DELAY_MS);
  }

  start(setup: RingSetup): void {
    const run = new RingRun(setup, this.#context, this.queue.transfers);
    this.queue.begin(run, this.#busyPoll, {
      onFault: (thrown) => this.#fault(run, thrown),
      onDiscarded: () => this.#activate("disabled"),
    });
    // A back end that crashed may have completed requests without signalling.
    setup.call.send();
    this.#attach(run);
  }

  relocate(location: RingLocation): void {
    const run = this.#run!;
    run.location = location;
    if (this.#state.name !== "broken") this.#attach(run);
  }

  /** @param mayBeAbsent Wait if the ring is not in memory. A front end can replace a region by removing it first. */
  #attach(run: RingRun, mayBeAbsent = false): void {
    try {
      run.attach();
    } catch (error) {
      if (!mayBeAbsent || error instanceof IotlbMiss) return this.#fault(run, error);
      return this.#enter({ name: "waiting", run });
    }
    this.#enter({ name: "ready", run });
  }

  #fault(run: RingRun, thrown: unknown): void {
    if (thrown instanceof IotlbMiss) return void this.#translate(run, thrown);
    this.#enter({ name: "broken", run });
    reportBroken(this.queue.index, thrown, run.setup.error, this.#context.report);
  }

  async #translate(run: RingRun, miss: IotlbMiss): Promise<void> {
    // One question at a time. Its answer leads to another attempt, which finds this miss again.
    if (this.#state.name === "waiting" && this.#state.miss) return this.#update();
    const waiting = { name: "waiting", run, miss } as const;
    this.#enter(waiting);
    const answer = await run.setup.translate!(miss);
    if (this.#state !== waiting || answer === "pending") return;
    if (answer === "retry") return this.#retry(run);
    const access = miss.access === VHOST_ACCESS_RO ? "reading" : "writing";
    this.#fault(run, new GuestError(`the IOMMU does not allow ${access} at ${hex(miss.iova)}`));
  }

  #retry(run: RingRun): void {
    this.#state = { name: "waiting", run };
    this.#attach(run);
  }

  translationsChanged(invalidated: boolean): void {
    const state = this.#state;
    if ((state.name !== "ready" && state.name !== "waiting") || !state.run.setup.translate) return;
    const miss = state.name === "waiting" && state.miss;
    if (miss ? state.run.setup.buffers.find(miss.iova, miss.access) : invalidated) this.#retry(state.run);
  }

  detachMemory(): void {
    this.queue.setAccess("none");
  }

  attachMemory(): void {
    const run = this.#run;
    if (!run) return;
    run.pool.relocate(this.#context.memory);
    // A ring that is missing from the new memory waits for it, unless it was broken. Then it stays broken.
    this.#attach(run, this.#state.name !== "broken");
  }

  lock(): Promise<void> | undefined {
    return this.queue.transfers.lock();
  }

  unlock(): void {
    this.queue.transfers.unlock();
  }

  enable(): void {
    this.#drainDeadline = undefined;
    this.#activate("enabled");
  }

  async disable(): Promise<void> {
    if (this.#activation !== "disabled" && this.running) {
      this.#activate("disabling");
      // A burst handler stops using its buffers in `onQueueDisable`. An async request handler has no such callback, and
      // would go on writing to them. A front end that will not wait for a stop disables the ring on its way there.
      const drains = this.#finishesRequests && !this.#run!.leavesInflight;
      if (drains) await this.#drain();
      await this.lock();
      if (drains && this.#run) this.#revokeOverdue(this.#run.pool);
      this.queue.quiesce();
      this.unlock();
    }
    this.#activate("disabled");
  }

  #drain(): Promise<void> | undefined {
    if (this.queue.heldCount === 0) return undefined;
    this.#drainDeadline ??= performance.now() + this.#context.stopTimeoutMs;
    return this.queue.drain(Math.max(0, this.#drainDeadline - performance.now()));
  }

  async stop(mayKeep: boolean, skipDrain = false): Promise<RingPosition | undefined> {
    const run = this.#run;
    if (run) this.#enter({ name: "stopping", run });
    const drains = !(skipDrain && run?.leavesInflight);
    if (drains) await this.#drain();
    await this.lock();
    // The device may have been closed meanwhile.
    const position = run && this.running ? this.#finishRun(run, mayKeep, drains) : undefined;
    this.abandon();
    this.unlock();
    return position;
  }

  /** Takes away the requests that the device has failed to finish in time. */
  #revokeOverdue(pool: RequestPool): void {
    const overdue = pool.heldChains();
    for (const chain of overdue) pool.revoke(chain);
    if (overdue.length > 0) this.#complain(`stopped while the device still had ${overdue.length} requests`);
  }

  #complain(what: string): void {
    this.#context.report(new Error(`Queue ${this.queue.index} ${what}`));
  }

  /** Leaves the ring in a state that any back end can carry on from. */
  #finishRun(run: RingRun, mayKeep: boolean, drained: boolean): RingPosition {
    if (!drained) {
      this.queue.quiesce();
      return { base: run.finish().base, kept: [] };
    }
    this.#revokeOverdue(run.pool);
    run.pool.collectUnfinished();
    const failed = mayKeep ? 0 : run.pool.failPutBack();
    if (failed > 0) {
      const reason = "they were put back out of order, and this migration cannot carry them";
      this.#complain(`completed ${failed} requests empty: ${reason}`);
    }
    this.queue.quiesce();
    return run.finish();
  }

  abandon(): void {
    this.#kicks?.[Symbol.dispose]();
    this.#kicks = this.#drainDeadline = undefined;
    this.queue.end();
    this.#state = { name: "stopped" };
    this.#activate(this.enabled ? "enabled" : "disabled");
  }

  reset(): void {
    this.abandon();
    this.#activate(this.#context.startsEnabled ? "enabled" : "disabled");
  }
}
