import type { Connection, Device } from "../device/device.ts";
import { Lifecycle } from "../device/lifecycle.ts";
import { GuestError, hex, inContext, toError } from "../errors.ts";
import { FEATURE_NAMES, nameBits } from "../protocol/features.ts";
import { Readiness, watch } from "../reactor.ts";
import { checkName, configOf, describe, type Description, type FeatureChanges } from "./description.ts";
import { IovaMemory } from "./iova_memory.ts";
import { KernelDevice, type KernelRequest } from "./kernel_device.ts";
import { Rings } from "./rings.ts";
import {
  VDUSE_GET_VQ_STATE,
  VDUSE_SET_STATUS,
  VDUSE_UPDATE_IOTLB,
  VduseDevStatus,
  VduseIovaRange,
  VduseVqState,
} from "./structures.ts";

/** virtio 1.4, 2.1 Device Status Field. */
const DRIVER_OK = 4;
const FEATURES_OK = 8;

export interface VduseOptions {
  readonly name: string;
  readonly createDevice: (connection: Connection) => Device;
  readonly features: FeatureChanges;
  readonly busyPoll: boolean;
  readonly report: (error: Error) => void;
  readonly trace?: (line: string) => void;
  /** The device exists, a driver has started it, or that driver has let go of it. */
  readonly tell: (event: "onListen" | "onConnect" | "onDisconnect") => void;
}

/** What is reported when the server ends although nobody has asked it to. */
export class DeviceLostError extends Error {}

/** A control message, decoded. `run` gives the payload of the answer, if it has one. */
interface Command {
  readonly text: string;
  run(): Uint8Array | Promise<void>;
}

/** Serves one device to the kernel. It turns the kernel's control messages into calls on the life cycle, one at a time. */
export class VduseService {
  readonly #options: VduseOptions;
  readonly #memory = new IovaMemory((iova) => this.#kernel.rangeAt(iova));
  readonly #lifecycle: Lifecycle;
  readonly #description: Description;
  readonly #kernel: KernelDevice;
  /** Present from DRIVER_OK until the reset. */
  #rings: Rings | undefined;
  #unusedRingKicked = false;
  #stopped = false;
  /** Ends the loop's wait. */
  #wake = () => {};

  /** Creates the device, since the kernel must be told of it before any driver comes. Throws if it cannot be served. */
  constructor(options: VduseOptions) {
    const { name, createDevice, features, busyPoll, report } = this.#options = options;
    checkName(name);
    this.#lifecycle = new Lifecycle(createDevice, {
      ...{ busyPoll, report, memory: this.#memory },
      notifyConfigChange: () => this.#notifyConfigChange(),
      close: () => this.stop(),
    });
    try {
      this.#description = describe(this.#lifecycle.device, features);
      this.#kernel = new KernelDevice(name, this.#description);
    } catch (error) {
      this.#lifecycle.close();
      throw error;
    }
  }

  /** Serves until {@link stop}, and then releases everything. */
  async run(): Promise<void> {
    const { name, report, tell } = this.#options;
    await this.#serve().catch((cause) =>
      report(new DeviceLostError(`The VDUSE device ${name} has stopped: ${toError(cause).message}`, { cause }))
    );
    // Requests that are under way stay on their rings, for the next process.
    await this.#lifecycle.close(() => this.#rings?.[Symbol.dispose]());
    const destroyed = this.#kernel.close();
    if (this.#rings) tell("onDisconnect");
    if (destroyed) return;
    report(
      new Error(
        `Cannot remove the VDUSE device ${name}: it is still on the vDPA bus, and its I/O waits for the next start.`
          + ` To remove it, run this while it is being served: vdpa dev del ${name}`,
      ),
    );
  }

  stop(): void {
    this.#stopped = true;
    this.#wake();
  }

  async #serve(): Promise<void> {
    if (this.#stopped) return;
    this.#options.tell("onListen");
    let broken = false;
    using messages = watch(this.#kernel.fd.raw, (ready) => {
      broken ||= (ready & Readiness.HANGUP) !== 0;
      this.#wake();
    }, this.#options.report);
    await this.#resume();
    while (!this.#stopped) {
      if (broken) throw new Error("the kernel has given up on it, because a message went unanswered for too long");
      const request = this.#kernel.receive();
      if (request) await this.#answer(request);
      else if (this.#unusedRingKicked) await this.#lifecycle.whileLocked(() => this.#startRings());
      else {
        messages.want(Readiness.READABLE);
        await new Promise<void>((resolve) => this.#wake = resolve);
        messages.want(0);
      }
    }
  }

  /** Carries on for a driver that an earlier process has served. */
  async #resume(): Promise<void> {
    // No call gives the status, but this one succeeds only with DRIVER_OK. The configuration may well have changed too.
    if (this.#kernel.interruptForConfig()) await this.#setStatus(FEATURES_OK | DRIVER_OK);
  }

  async #answer(request: KernelRequest): Promise<void> {
    const { report, trace } = this.#options;
    const command = this.#decode(request);
    trace?.(`<- ${command.text}`);
    let payload;
    try {
      payload = await command.run() ?? new Uint8Array();
    } catch (error) {
      report(inContext(`Cannot carry out ${command.text}`, error));
    }
    trace?.(payload ? "-> OK" : "-> FAILED");
    this.#kernel.reply(request, payload);
  }

  #decode({ type, payload }: KernelRequest): Command {
    switch (type) {
      case VDUSE_SET_STATUS: {
        const { status } = VduseDevStatus.decode(payload);
        return { text: `SET_STATUS ${hex(status)}`, run: () => this.#setStatus(status) };
      }
      case VDUSE_UPDATE_IOTLB: {
        const { start, last } = VduseIovaRange.decode(payload);
        return { text: `UPDATE_IOTLB ${hex(start)} to ${hex(last)}`, run: () => this.#updateIotlb(start, last) };
      }
      case VDUSE_GET_VQ_STATE: {
        const { index } = VduseVqState.decode(payload);
        return { text: `GET_VQ_STATE ${index}`, run: () => this.#queueState(index) };
      }
      default:
        return { text: `message ${type}`, run: () => Promise.reject(new Error("it is unknown")) };
    }
  }

  #setStatus(status: number): Promise<void> {
    return this.#lifecycle.whileLocked(() => {
      // The message of a reset is withdrawn if its sender is killed. A status that has lost DRIVER_OK shows that reset.
      if (status === 0 || (this.#rings && !(status & DRIVER_OK))) this.#reset();
      if (this.#rings) return;
      if (status & (FEATURES_OK | DRIVER_OK)) this.#acceptFeatures();
      // The driver reads the kernel's copy, and the space may depend on the features or be changed by a reset.
      this.#copyConfig();
      if (status & DRIVER_OK) this.#start();
    });
  }

  #acceptFeatures(): void {
    const features = this.#kernel.driverFeatures();
    const [stray] = nameBits(features & ~this.#description.features, FEATURE_NAMES);
    if (stray) throw new GuestError(`the driver has accepted ${stray}, which is not offered`);
    this.#lifecycle.setFeatures(features);
  }

  #start(): void {
    const { report, tell } = this.#options;
    this.#rings = new Rings(this.#kernel, this.#lifecycle, this.#description.queueCount, report, () => {
      this.#unusedRingKicked = true;
      this.#wake();
    });
    tell("onConnect");
    this.#startRings();
  }

  #startRings(): void {
    this.#unusedRingKicked = false;
    this.#rings?.startReady();
  }

  /** The kernel frees the rings once this is answered, with no UPDATE_IOTLB. Touching them then would raise SIGBUS. */
  #reset(): void {
    const rings = this.#rings;
    // The kernel resets a device several times before its first driver, and the device need not hear of that.
    if (!rings && this.#lifecycle.features === 0n) return;
    this.#lifecycle.reset();
    rings?.[Symbol.dispose]();
    this.#rings = undefined;
    this.#memory.replace([]);
    this.#lifecycle.memoryChanged();
    if (rings) this.#options.tell("onDisconnect");
  }

  /** The rings and the requests that the device holds look their memory up again, which maps what is still there. */
  #updateIotlb(start: bigint, last: bigint): Promise<void> {
    return this.#lifecycle.whileLocked(() => {
      this.#memory.invalidate(start, last);
      this.#lifecycle.memoryChanged();
    });
  }

  #queueState(index: number): Uint8Array {
    const avail_index = this.#rings?.position(index) ?? this.#kernel.queueInfo(index).avail_index;
    return VduseVqState.encode({ index, avail_index });
  }

  #copyConfig(): void {
    this.#kernel.setConfig(configOf(this.#lifecycle.device));
  }

  #notifyConfigChange(): void {
    // The device may call this while it is being created, before the rest exists.
    if (!this.#kernel || this.#lifecycle.closed) return;
    try {
      this.#copyConfig();
      this.#rings?.configInterrupt.send();
    } catch (error) {
      this.#options.report(inContext("Cannot announce a change of configuration", error));
    }
  }
}
