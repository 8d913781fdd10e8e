import {
  type Chain,
  type Device,
  Frontend,
  type FrontendOptions,
  type Queue,
  type QueueSetup,
  type SocketOptions,
  type StartedQueue,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_RING_PACKED,
  VIRTIO_F_VERSION_1,
} from "../../mod.ts";
import { BackEnd, passive } from "./back_end.ts";
import { type Descriptor, type Layout, Ram, RawRing } from "./raw_ring.ts";

export interface RigOptions {
  layout?: Layout;
  size?: number;
  features?: bigint;
  /** By default it has one queue, from which the test takes. */
  device?: Partial<Device>;
  socket?: SocketOptions;
  frontend?: FrontendOptions;
}

export function featuresFor(layout: Layout): bigint {
  return VIRTIO_F_VERSION_1 | VIRTIO_F_INDIRECT_DESC | (layout === "packed" ? VIRTIO_F_RING_PACKED : 0n);
}

/** A back end, the product's front end, and a raw ring for each queue. Members in the singular are about queue 0. */
export class Rig implements AsyncDisposable {
  readonly ram = new Ram();
  readonly backEnd: BackEnd;
  readonly rings: RawRing[];
  readonly started: StartedQueue[] = [];
  /** The index of a queue for each signal on its error fd. */
  readonly faults: number[] = [];
  frontend!: Frontend;

  private constructor({ layout = "split", size, device, socket }: RigOptions) {
    const queues = device?.queues ?? [passive];
    this.backEnd = new BackEnd({ ...device, queues }, socket);
    this.rings = queues.map((_, index) => new RawRing(this.ram, layout, size, index));
  }

  /** With features and memory set, and no queue started. */
  static async connect(options: RigOptions = {}): Promise<Rig> {
    const rig = new Rig(options);
    rig.frontend = await Frontend.connect(rig.backEnd.path, options.frontend);
    await rig.frontend.setFeatures(featuresFor(options.layout ?? "split") | (options.features ?? 0n));
    await rig.frontend.setMemory(rig.ram.regions);
    return rig;
  }

  static async start(options: RigOptions = {}): Promise<Rig> {
    const rig = await Rig.connect(options);
    for (const index of rig.rings.keys()) await rig.startQueue({}, index);
    return rig;
  }

  async startQueue(changes: Partial<QueueSetup> = {}, index = 0): Promise<void> {
    const setup = { ...this.rings[index].setup, onError: () => void this.faults.push(index), ...changes };
    this.started[index] = await this.frontend.startQueue(index, setup);
  }

  async addMemory(guestAddress: number, size: number): Promise<void> {
    this.ram.add(guestAddress, size);
    await this.frontend.setMemory(this.ram.regions);
  }

  get ring(): RawRing {
    return this.rings[0];
  }

  get queue(): Queue {
    return this.backEnd.connection.queues[0];
  }

  /** Adds a chain and kicks. */
  submit(...chain: Descriptor[]): void {
    this.ring.add(...chain);
    this.started[0].kick();
  }

  /** Adds a chain and takes it as the device. */
  take(...chain: Descriptor[]): Chain {
    this.ring.add(...chain);
    return this.queue.take()!;
  }

  /** Completes a request as the device, and returns the length that the driver sees. */
  finish(request: Chain): number | undefined {
    this.queue.complete(request);
    this.queue.flush();
    return this.ring.used.at(-1)?.length;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.frontend[Symbol.dispose]();
    await this.backEnd[Symbol.asyncDispose]();
    this.ram[Symbol.dispose]();
  }
}
