/** Stands in for /dev/vhost-vdpa-N, for what the kernel's devices cannot be made to do. The test serves its rings by hand. */
import assert from "node:assert/strict";
import { Profile } from "../../../../core/offload/vdpa/profile.ts";
import { createDevice } from "../../../../core/offload/vdpa/server.ts";
import { signal } from "../../../../ffi/kernel/eventfd.ts";
import { bufferAt } from "../../../../ffi/libc/libc.ts";
import * as V from "../../../../mod.ts";
import { tempDir, until } from "../../../support/mod.ts";

export const MEMORY_SIZE = 2 ** 22;
const DRIVER_OK = 4;

class FakeVdpa {
  path = "/dev/fake";
  deviceId = 2;
  features = V.VIRTIO_F_VERSION_1 | V.VIRTIO_F_ACCESS_PLATFORM | V.VIRTIO_F_INDIRECT_DESC | V.VIRTIO_F_EVENT_IDX;
  queueCount = 1;
  maxQueueSize = 256;
  configSize = 4;
  addresses = { start: 0, end: 2 ** 48 };
  pageSize = 4096;
  canSuspend = true;
  canResume = false;
  keepsMappingsOverReset = false;

  status = 0;
  resets = 0;
  suspended = false;
  config = new Uint8Array(4);
  rings = [];
  mappings = new Map();
  /** How many mappings there were at the end of each batch. */
  tables = [];

  get running() {
    return (this.status & DRIVER_OK) !== 0 && !this.suspended;
  }

  getStatus = () => this.status;
  setStatus(status) {
    this.status = status;
    if (status === 0) Object.assign(this, { rings: [], suspended: false, config: new Uint8Array(4) }).resets++;
  }
  setFeatures = (features) => void (this.accepted = features);
  suspend = () => void (this.suspended = true);
  resume = () => void (this.suspended = false);
  readConfig = () => this.config.slice();
  writeConfig = (offset, bytes) => this.config.set(bytes, offset);
  setConfigCall() {}
  setRing(index, { size, base, descriptors, driver, device }) {
    assert.ok(!this.running);
    this.rings[index] = { size, base, descriptors, driver, device };
  }
  enableRing = (index, enabled) => void (this.rings[index].enabled = enabled);
  setKick() {}
  setCall = (index, fd) => void (this.rings[index] && (this.rings[index].call = fd));
  getBase = (index) => this.rings[index].base;
  map = (iova, size, address) => void this.mappings.set(iova, { size, address });
  batch(changes) {
    changes();
    this.tables.push(this.mappings.size);
  }
  unmap = (iova) => assert.ok(this.mappings.delete(iova));

  at(iova, length) {
    const [start, { address }] = [...this.mappings].find(([start, { size }]) => iova >= start && iova < start + size);
    return new DataView(bufferAt(BigInt(address + iova - start), length));
  }

  /** Waits for the next chain of queue 0. */
  async take() {
    await until(() => this.running && this.at(this.rings[0].driver, 4).getUint16(2, true) !== this.rings[0].base);
    const ring = this.rings[0];
    const id = this.at(ring.driver + 4 + 2 * (ring.base++ % ring.size), 2).getUint16(0, true);
    const spans = [];
    for (let index = id, more = true; more;) {
      const view = this.at(ring.descriptors + 16 * index, 16);
      spans.push({ address: Number(view.getBigUint64(0, true)), length: view.getUint32(8, true) });
      [more, index] = [view.getUint16(12, true) & 1, view.getUint16(14, true)];
    }
    return { id, spans };
  }

  use({ id }, length) {
    const { device, size, call } = this.rings[0];
    const used = this.at(device, 4 + 8 * size);
    const index = used.getUint16(2, true);
    used.setUint32(4 + 8 * (index % size), id, true);
    used.setUint32(8 + 8 * (index % size), length, true);
    used.setUint16(2, index + 1, true);
    signal(call);
  }
}

/** A fake device with these `traits`, its server and a driver. */
export async function vdpaRig(traits = {}, driverOptions = {}, stopTimeoutMs = 50) {
  await using stack = new AsyncDisposableStack();
  const vdpa = Object.assign(new FakeVdpa(), traits);
  const errors = [];
  const report = (error) => void errors.push(error.message);
  const socketPath = stack.use(tempDir()).join("s");
  const shared = { vdpa, profile: new Profile(vdpa), stopTimeoutMs, report };
  const server = stack.use(V.serve({ socketPath, onError: report, device: (c) => createDevice(shared, c) }));
  const driver = stack.use(await V.Driver.attach(socketPath, { memorySize: MEMORY_SIZE, ...driverOptions }));
  const log = stack.use(new V.SharedMemory(4096));
  return Object.assign(stack.move(), {
    ...{ vdpa, errors, server, driver },
    async startLogging() {
      await driver.frontend.setLog(log);
      await driver.frontend.setFeatures(driver.frontend.features | V.VHOST_F_LOG_ALL);
    },
    isLogged: (address) => (log.bytes[address >> 15] & 1 << (address >> 12) % 8) !== 0,
    /** Adds a chain. Its `length` is set once it is used. */
    add(readable, writable) {
      const request = { length: undefined };
      assert.ok(driver.queues[0].add(readable, writable, (length) => request.length = length));
      driver.queues[0].kick();
      return request;
    },
  });
}
