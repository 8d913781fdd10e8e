/** One VM with one device, and the checks that go with each thing that a monitor does to it. */
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { assertBytes, tempDir, test, turns } from "../../support/mod.ts";
import type { Exercise, ExerciseFactory } from "./exercises.ts";
import { Guest, type Monitor } from "./guest.ts";
import { RESERVED } from "./memory.ts";

const CANARY = 0xa5;

export class Replay implements AsyncDisposable {
  readonly guest = new Guest();
  readonly #owned = new AsyncDisposableStack();
  readonly #dir = this.#owned.use(tempDir());
  readonly #exercise: Exercise;
  /** What the back ends have reported. Nothing here gives them cause. */
  readonly errors: string[] = [];
  #backEnd: AsyncDisposable;
  #backEndCount = 0;
  /** The canary fills the memory from `RESERVED` up to here. */
  #canaryEnd = RESERVED;

  constructor(exercise: ExerciseFactory) {
    this.#exercise = exercise(this.guest, this.#dir);
  }

  /** Starts one more instance of the back end, and returns its socket. */
  async newBackEnd(): Promise<string> {
    const socketPath = this.#dir.join(`socket${this.#backEndCount++}`);
    const onError = (error: Error) => void this.errors.push(error.message);
    const instance = await this.#exercise.serve({ socketPath, onError });
    // A stack of its own makes it safe to end twice.
    const stack = this.#backEnd = this.#owned.use(new AsyncDisposableStack());
    stack.use(instance);
    return socketPath;
  }

  async endBackEnd(): Promise<void> {
    await this.#backEnd[Symbol.asyncDispose]();
  }

  async start(monitor: Monitor): Promise<void> {
    this.guest.monitor = monitor;
    await monitor.connect(await this.newBackEnd());
    await this.#boot();
  }

  async #boot(): Promise<void> {
    await this.#exercise.probe();
    await this.exchange();
  }

  /** Passes data each way. */
  async exchange(): Promise<void> {
    await this.#exercise.send()();
    await this.#exercise.receive?.()();
  }

  /**
   * Runs `step` with requests in flight, and checks that each is carried out once. The device has been told of half of
   * them. The others are from a CPU that was stopped just before its kick.
   */
  async inFlight(step: () => Promise<void>): Promise<void> {
    const backEnd = this.#backEnd;
    const checkFirst = this.#exercise.send();
    this.guest.kick();
    await turns(1);
    const checkSecond = this.#exercise.send();
    await step();
    await checkFirst();
    await checkSecond();
    if (this.#backEnd !== backEnd) await this.#exercise.recover?.();
    await this.exchange();
  }

  /** Nothing may be written during a pause. Data from the host must wait for its end, and then arrive. */
  async pause(pause: () => Promise<void>, resume: () => Promise<void>): Promise<void> {
    await this.inFlight(async () => {
      await pause();
      await this.#caughtUp();
      const before = this.guest.memory.inUse.slice();
      const check = this.#exercise.receive?.();
      await this.#linger();
      assertBytes(this.guest.memory.inUse, before);
      await resume();
      await check?.();
    });
  }

  /**
   * Resets the device twice. The first time, requests are in flight, and the guest then uses the old rings and buffers for
   * something else. The second time, the new rings are where the old ones were, as after a reboot.
   */
  async reset(reset: () => Promise<void>): Promise<void> {
    const { memory } = this.guest;
    this.#exercise.send();
    this.guest.kick();
    await reset();
    await this.#caughtUp();
    this.#canaryEnd = memory.top;
    memory.inUse.fill(CANARY, RESERVED);
    await this.#linger();
    this.checkCanary();
    await this.#boot();

    await reset();
    await this.#caughtUp();
    memory.inUse.fill(0, this.#canaryEnd);
    memory.top = this.#canaryEnd;
    await this.#boot();
    this.checkCanary();
  }

  checkCanary(): void {
    const expected = new Uint8Array(this.#canaryEnd).fill(CANARY, RESERVED);
    assertBytes(this.guest.memory.inUse.subarray(0, this.#canaryEnd), expected);
  }

  /** Some monitors wait for no ack. This request is the test's own, and shows that the back end has read theirs. */
  async #caughtUp(): Promise<void> {
    if (this.guest.monitor.wire.needReply === "never") await this.guest.monitor.wire.getFeatures();
  }

  async #linger(): Promise<void> {
    await sleep(this.#exercise.lingerMs ?? 0);
    await turns();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    using _guest = this.guest;
    await this.#owned.disposeAsync();
  }
}

/** Defines a test that plays `script` against a back end. */
export function replay(name: string, exercise: ExerciseFactory, script: (vm: Replay) => Promise<void>): void {
  test(name, async () => {
    await using vm = new Replay(exercise);
    try {
      await script(vm);
    } catch (cause) {
      throw vm.errors.length > 0 ? new Error(`The back end reported: ${vm.errors.join("; ")}`, { cause }) : cause;
    }
    vm.checkCanary();
    assert.deepEqual(vm.errors, []);
  });
}
