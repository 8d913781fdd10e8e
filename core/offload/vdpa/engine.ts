import { signal } from "../../../ffi/kernel/eventfd.ts";
import type { VhostVdpa } from "../../../ffi/kernel/vdpa.ts";
import type { HandedRing, RingEngine, RunningRing } from "../../device/ring_engine.ts";
import { hex, toError } from "../../errors.ts";
import { ACKNOWLEDGE, DRIVER, DRIVER_OK, FEATURES_OK } from "../../frontend/device_status.ts";
import { Mutex } from "../../mutex.ts";
import type { ConfigSpace } from "./config_space.ts";
import { DeviceMemory } from "./device_memory.ts";
import { GuestRing } from "./guest_ring.ts";
import type { Profile } from "./profile.ts";
import { Relay, shadowLength } from "./relay.ts";
import { directRoute, type Route } from "./route.ts";

/** A front end starts and stops rings one by one. The device starts once they have been left alone for this long. */
const SETTLE_MS = 10;
/** How often a device that cannot be suspended is asked whether it has finished its requests. */
const IDLE_CHECK_MS = 2;

type State =
  | { readonly name: "reset" }
  | { readonly name: "running"; readonly features: bigint }
  /** It keeps its features and its own state, and the rings in `enabled` are still enabled. */
  | { readonly name: "suspended"; readonly features: bigint; readonly enabled: readonly number[] };

export interface VdpaEngineOptions {
  readonly vdpa: VhostVdpa;
  readonly profile: Profile;
  readonly config: ConfigSpace;
  readonly stopTimeoutMs: number;
  report(error: Error): void;
}

/**
 * Hands one front end's rings to a vDPA device. The device stops only as a whole, so a change to any ring stops it, and
 * it then starts again with the rings that there are.
 */
export class VdpaEngine implements RingEngine, Disposable {
  readonly features: bigint;
  readonly maxQueueSize: number;
  readonly #options: VdpaEngineOptions;
  readonly #vdpa: VhostVdpa;
  readonly #memory: DeviceMemory;
  /** The rings that should be served, and the routes of those that the device has. */
  readonly #rings = new Set<GuestRing>();
  readonly #routes = new Map<GuestRing, Route>();
  readonly #changes = new Mutex();
  #state: State = { name: "reset" };
  /** Set from a change until the device is about to start again. */
  #restartTimer: ReturnType<typeof setTimeout> | undefined;
  #driverIsNew = false;

  constructor(options: VdpaEngineOptions) {
    this.#options = options;
    this.#vdpa = options.vdpa;
    this.#memory = new DeviceMemory(options.vdpa);
    this.features = options.profile.features;
    this.maxQueueSize = options.vdpa.maxQueueSize;
  }

  start(handed: HandedRing): RunningRing {
    this.#options.profile.checkQueue(handed.index, handed.features);
    this.#memory.setGuest(handed.memory);
    const ring = new GuestRing(handed, this.#memory.guest, this.#options.report);
    this.#rings.add(ring);
    this.#restartSoon();
    return { stop: () => this.#stop(ring) };
  }

  async #stop(ring: GuestRing): Promise<number> {
    using _ = ring;
    this.#rings.delete(ring);
    this.#restartSoon();
    await this.#changes.run(() => this.#stopDevice());
    return ring.base;
  }

  /** The device is reset before it serves another request. */
  driverRestarted(): void {
    this.#driverIsNew = true;
    this.#restartSoon();
  }

  /** Rings that run bring the new memory with them. If there are none, this lets go of the old. */
  memoryChanged(): void {
    queueMicrotask(() => this.#guard(() => this.#rings.size === 0 && this.#memory.setGuest([])));
  }

  #guard(action: () => unknown): void {
    try {
      action();
    } catch (error) {
      this.#options.report(toError(error));
    }
  }

  #restartSoon(): void {
    clearTimeout(this.#restartTimer);
    this.#restartTimer = setTimeout(() => {
      this.#restartTimer = undefined;
      this.#changes.run(() => this.#restart());
    }, SETTLE_MS);
  }

  async #restart(): Promise<void> {
    try {
      await this.#stopDevice();
      if (this.#restartTimer !== undefined) return;
      if (this.#driverIsNew) this.#reset();
      if (this.#rings.size > 0) this.#startDevice([...this.#rings]);
    } catch (error) {
      this.#guard(() => this.#reset());
      this.#guard(() => this.#finishRoutes());
      if (this.#rings.size === 0) this.#options.report(toError(error));
      for (const ring of this.#rings) ring.reportBroken(error);
    }
  }

  #startDevice(rings: readonly GuestRing[]): void {
    const vdpa = this.#vdpa;
    const features = this.#options.profile.deviceFeatures(rings[0].features);
    if (this.#state.name === "suspended" && this.#state.features !== features) this.#reset();
    const state = this.#state;
    if (state.name === "suspended") { for (const index of state.enabled) vdpa.enableRing(index, false); }
    else this.#negotiate(features);

    this.#createRoutes(rings);
    this.#memory.map();
    for (const [{ index }, { ring, kickFd, callFd }] of this.#routes) {
      vdpa.setRing(index, ring);
      vdpa.setCall(index, callFd);
      vdpa.setKick(index, kickFd);
      vdpa.enableRing(index, true);
    }
    if (state.name === "suspended") vdpa.resume();
    else this.#setStatus(ACKNOWLEDGE | DRIVER | FEATURES_OK | DRIVER_OK, "it failed to start");
    this.#state = { name: "running", features };
    for (const route of this.#routes.values()) route.open();
    this.#options.config.catchUp();
  }

  #negotiate(features: bigint): void {
    this.#vdpa.setStatus(ACKNOWLEDGE | DRIVER);
    this.#vdpa.setFeatures(features);
    this.#setStatus(ACKNOWLEDGE | DRIVER | FEATURES_OK, `it does not accept the features ${hex(features)}`);
    this.#options.config.restore();
  }

  /** A device refuses a status by not taking it on. */
  #setStatus(status: number, refusal: string): void {
    this.#vdpa.setStatus(status);
    if (this.#vdpa.getStatus() !== status) throw new Error(`Cannot use ${this.#vdpa.path}: ${refusal}`);
  }

  /** Either all rings are relayed or none is. Through a direct one, the guest could aim the device at the shadow rings. */
  #createRoutes(rings: readonly GuestRing[]): void {
    if (!rings.some(({ needsRelay }) => needsRelay)) {
      for (const ring of rings) this.#routes.set(ring, directRoute(ring));
      return;
    }
    const shadow = this.#memory.createShadow(rings.reduce((sum, { size }) => sum + shadowLength(size), 0));
    const { failureStatus } = this.#options.profile;
    let offset = 0;
    for (const ring of rings) {
      this.#routes.set(ring, new Relay(ring, { memory: this.#memory.guest, shadow, offset, failureStatus }));
      offset += shadowLength(ring.size);
    }
  }

  /** Afterwards the device touches no memory, and each ring has its position. */
  async #stopDevice(): Promise<void> {
    if (this.#state.name !== "running") return;
    const vdpa = this.#vdpa;
    const { features } = this.#state;
    const enabled = [...this.#routes.keys()].map(({ index }) => index);
    try {
      for (const route of this.#routes.values()) route.close();
      for (const index of enabled) vdpa.setKick(index, undefined);
      if (vdpa.canSuspend) vdpa.suspend();
      else await this.#waitUntilIdle();
      if (vdpa.canResume) this.#state = { name: "suspended", features, enabled };
    } finally {
      using cleanUp = new DisposableStack();
      cleanUp.defer(() => this.#finishRoutes());
      if (this.#state.name === "running") this.#reset();
    }
    // The front end may read the configuration before the device starts again.
    if (!vdpa.canResume) this.#options.config.restore();
  }

  /**
   * A reset drops the requests under way, and they may have been completing out of order. So this waits until the device
   * has used all that it has taken. It must be seen so twice in one place, since a last kick may still be on its way.
   */
  async #waitUntilIdle(): Promise<void> {
    const { profile, stopTimeoutMs, report } = this.#options;
    const routes = [...this.#routes].filter(([{ index }]) => !profile.waitsForInput(index));
    const deadline = performance.now() + stopTimeoutMs;
    for (let last: number[] = []; this.#state.name === "running";) {
      const used = routes.map(([, route]) => route.usedIndex);
      const busy = routes.find(([{ index }, route], i) =>
        this.#takenIndex(index, route) !== used[i] || used[i] !== last[i]
      );
      if (!busy) return;
      if (last.length > 0 && performance.now() > deadline) {
        return report(new Error(`Queue ${busy[0].index} stopped while ${this.#vdpa.path} still had requests`));
      }
      last = used;
      await new Promise((resolve) => setTimeout(resolve, IDLE_CHECK_MS));
    }
  }

  /** How far the device has read a ring. One that does not tell is kicked, so that it takes all that is available. */
  #takenIndex(index: number, route: Route): number {
    const base = this.#vdpa.getBase(index);
    if (base !== undefined) return base;
    const { availableIndex, usedIndex, kickFd } = route;
    if (availableIndex !== usedIndex) {
      this.#vdpa.setKick(index, kickFd);
      signal(kickFd);
      this.#vdpa.setKick(index, undefined);
    }
    return availableIndex;
  }

  #finishRoutes(): void {
    const routes = [...this.#routes];
    this.#routes.clear();
    for (const [ring, route] of routes) {
      ring.base = route.finish();
      // The device's last interrupt may have been lost in the stop.
      ring.call.send();
    }
    this.#memory.dropShadow();
    for (const [{ index }] of routes) {
      this.#vdpa.setKick(index, undefined);
      this.#vdpa.setCall(index, undefined);
    }
  }

  #reset(): void {
    this.#state = { name: "reset" };
    this.#driverIsNew = false;
    try {
      this.#vdpa.setStatus(0);
    } catch (error) {
      // It may still be running, so it must lose the memory.
      this.#guard(() => this.#memory.unmapAll());
      throw error;
    }
    if (!this.#vdpa.keepsMappingsOverReset) this.#memory.unmapAll();
  }

  /** Leaves the device reset and without memory, for the next front end. */
  [Symbol.dispose](): void {
    clearTimeout(this.#restartTimer);
    this.#guard(() => this.#reset());
    this.#guard(() => this.#finishRoutes());
    this.#guard(() => this.#memory.setGuest([]));
  }
}
