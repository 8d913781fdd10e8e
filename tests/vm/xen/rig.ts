import { Frontend, type MemoryRegion, VHOST_USER_PROTOCOL_F_XEN_MMAP } from "../../../mod.ts";
import { BackEnd, passive } from "../../support/back_end.ts";
import { mappingsOf, until } from "../../support/mod.ts";
import { RawRing, readable, writable } from "../../support/raw_ring.ts";
import { featuresFor } from "../../support/rig.ts";
import { createDomain, Grants, openXen, PAGE } from "./memory.ts";

export const GRANT_BIT = 1n << 63n;
/** Offsets in the guest's memory. Two rings lie below the data. */
export const DATA = 0x30000;
export const SIZE = 0x200000;
const USER_ADDRESS = 0x7000_0000_0000;
/** Under emulation, a Worker or a process takes long to start. */
export const PATIENCE_MS = 120_000;

function once<T>(make: () => T): () => T {
  let value: T;
  return () => value ??= make();
}

const grants = once(() => ({ ...new Grants(SIZE / PAGE), fd: openXen("gntdev").raw }));
const domain = once(() => ({ ...createDomain(0x1_4000_0000, SIZE / PAGE), fd: openXen("privcmd").raw }));

export function region(kind, start: number, end: number): MemoryRegion {
  const { fd, domid } = kind === "foreign" ? domain() : grants();
  return {
    guestAddress: start,
    userAddress: USER_ADDRESS + start,
    size: end - start,
    fd,
    offset: 0,
    xen: { kind, domid },
  };
}

/** Each gives the regions for memory that starts at `at`. */
export const TABLES = {
  "foreign": (at) => [region("foreign", at, at + SIZE)],
  "grant": (at) => [region("grant", at, at + SIZE)],
  "on-demand": (at) => [
    region("grant-on-demand", 0, at + DATA + PAGE),
    region("grant-on-demand", at + DATA + PAGE, 2 ** 32),
  ],
  "mixed": (at) => [
    { ...region("grant-on-demand", 0, at), userAddress: 0 },
    region("grant", at, at + DATA),
    { ...region("grant-on-demand", at + DATA, 2 ** 32), userAddress: 0 },
  ],
};

/** How many mappings of grants this process has. */
export const grantMappings = () => mappingsOf().filter((line) => line.includes("gntdev")).length;

/**
 * A driver's rings in Xen memory, our front end, and a back end: that of `device`, unless `path` names another. Members
 * in the singular are about queue 0.
 */
export class XenRig implements AsyncDisposable {
  readonly faults: string[] = [];
  backEnd;
  frontend;
  memory;
  regions;
  rings;
  #bit;
  readonly #started = [];

  static async start(table: keyof typeof TABLES, options = {}): Promise<XenRig> {
    const { layout = "split", device = { queues: [passive] }, path, protocolFeatures, queueCount = 1, features = 0n } =
      options;
    const rig = new XenRig();
    const { bytes, address } = rig.memory = table === "foreign" ? domain() : grants();
    rig.#bit = table === "foreign" ? 0n : GRANT_BIT;
    bytes.fill(0);
    const ram = { write: (at, part) => bytes.set(part, at), word: (at) => bytes[at] | bytes[at + 1] << 8 };
    rig.rings = Array.from({ length: queueCount }, (_, index) => new RawRing(ram, layout, 16, index));
    if (!path) rig.backEnd = new BackEnd(device, { enableProtocolFeatures: VHOST_USER_PROTOCOL_F_XEN_MMAP });
    rig.frontend = await Frontend.connect(path ?? rig.backEnd.path, { protocolFeatures });
    await rig.frontend.setFeatures(featuresFor(layout) | features);
    await rig.frontend.setMemory(rig.regions = TABLES[table](address));
    for (const index of rig.rings.keys()) await rig.startQueue(undefined, index);
    return rig;
  }

  async startQueue(base?: number, index = 0): Promise<void> {
    const { size, descriptors, driver, device } = this.rings[index].setup;
    const { address } = this.memory;
    const parts = { descriptors: address + descriptors, driver: address + driver, device: address + device };
    const onError = () => this.faults.push(`${index}`);
    this.#started[index] = await this.frontend.startQueue(index, { size, base, ...parts, onError });
  }

  get ring() {
    return this.rings[0];
  }

  get queue() {
    return this.backEnd.connection.queues[0];
  }

  /** The address that Linux's driver would give to an offset in the memory. */
  address(offset: number): bigint {
    return this.#bit | BigInt(this.memory.address + offset);
  }

  /** Puts `bytes` at `offset`, and returns their descriptor. */
  input(offset: number, bytes: Uint8Array) {
    this.memory.bytes.set(bytes, offset);
    return readable(this.address(offset), bytes.length);
  }

  output(offset: number, length: number) {
    return writable(this.address(offset), length);
  }

  table(offset: number, chain) {
    return { ...this.ring.table(offset, chain), address: this.address(offset) };
  }

  read(offset: number, length: number): Uint8Array {
    return this.memory.bytes.slice(offset, offset + length);
  }

  /** Sends a chain, and resolves with its used length. */
  async request(...chain): Promise<number> {
    const count = this.ring.used.length + 1;
    this.send(0, ...chain);
    return (await this.usedLengths(0, count))[count - 1];
  }

  /** Adds a chain to a queue, and kicks it. */
  send(index: number, ...chain): void {
    this.rings[index].add(...chain);
    this.#started[index].kick();
  }

  /** Waits until a queue has used `count` chains in all. */
  async usedLengths(index: number, count: number): Promise<number[]> {
    await until(() => this.rings[index].used.length >= count, PATIENCE_MS, { intervalMs: 50 });
    return this.rings[index].used.map(({ length }) => length);
  }

  /** Adds a chain and takes it as the device. */
  take(...chain) {
    this.ring.add(...chain);
    return this.queue.take();
  }

  finish(request): void {
    this.queue.complete(request);
    this.queue.flush();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.frontend[Symbol.dispose]();
    await this.backEnd?.[Symbol.asyncDispose]();
  }
}
