/** A vDPA device through Linux's vhost-vdpa: `linux/vhost.h` and `linux/vhost_types.h`. */
import { check, SystemError } from "../libc/errno.ts";
import type { Fd } from "../libc/fd.ts";
import { O_RDWR, open } from "../libc/file.ts";
import { libc } from "../libc/libc.ts";

const VHOST_GET_FEATURES = 0x8008af00;
const VHOST_SET_FEATURES = 0x4008af00;
const VHOST_SET_OWNER = 0xaf01;
const VHOST_SET_VRING_NUM = 0x4008af10;
const VHOST_SET_VRING_ADDR = 0x4028af11;
const VHOST_SET_VRING_BASE = 0x4008af12;
const VHOST_GET_VRING_BASE = 0xc008af12;
const VHOST_SET_VRING_KICK = 0x4008af20;
const VHOST_SET_VRING_CALL = 0x4008af21;
const VHOST_SET_BACKEND_FEATURES = 0x4008af25;
const VHOST_GET_BACKEND_FEATURES = 0x8008af26;
const VHOST_VDPA_GET_DEVICE_ID = 0x8004af70;
const VHOST_VDPA_GET_STATUS = 0x8001af71;
const VHOST_VDPA_SET_STATUS = 0x4001af72;
const VHOST_VDPA_GET_CONFIG = 0x8008af73;
const VHOST_VDPA_SET_CONFIG = 0x4008af74;
const VHOST_VDPA_SET_VRING_ENABLE = 0x4008af75;
const VHOST_VDPA_GET_VRING_NUM = 0x8002af76;
const VHOST_VDPA_SET_CONFIG_CALL = 0x4004af77;
const VHOST_VDPA_GET_IOVA_RANGE = 0x8010af78;
const VHOST_VDPA_GET_CONFIG_SIZE = 0x8004af79;
const VHOST_VDPA_SUSPEND = 0xaf7d;
const VHOST_VDPA_RESUME = 0xaf7e;
const VHOST_VDPA_GET_VQS_COUNT = 0x8004af80;
const VHOST_FILE_UNBIND = -1;

const VHOST_BACKEND_F_IOTLB_MSG_V2 = 1n << 1n;
const VHOST_BACKEND_F_IOTLB_BATCH = 1n << 2n;
const VHOST_BACKEND_F_SUSPEND = 1n << 4n;
const VHOST_BACKEND_F_RESUME = 1n << 5n;
const VHOST_BACKEND_F_ENABLE_AFTER_DRIVER_OK = 1n << 6n;
const VHOST_BACKEND_F_IOTLB_PERSIST = 1n << 8n;
const IOTLB_FEATURES = VHOST_BACKEND_F_IOTLB_MSG_V2 | VHOST_BACKEND_F_IOTLB_BATCH | VHOST_BACKEND_F_IOTLB_PERSIST;
const RESUME_FEATURES = VHOST_BACKEND_F_SUSPEND | VHOST_BACKEND_F_RESUME | VHOST_BACKEND_F_ENABLE_AFTER_DRIVER_OK;

const VHOST_IOTLB_MSG_V2 = 2n;
const VHOST_MSG_V2_SIZE = 72;
const VHOST_IOTLB_UPDATE = 2;
const VHOST_IOTLB_INVALIDATE = 3;
const VHOST_IOTLB_BATCH_BEGIN = 5;
const VHOST_IOTLB_BATCH_END = 6;
const VHOST_ACCESS_RW = 3;
/** `vhost_vdpa_config` has an offset and a length before the bytes. */
const CONFIG_HEADER_SIZE = 8;

const REMEDIES: Record<string, string | undefined> = {
  ENOENT: "Load the module vhost_vdpa, and create a device with: vdpa dev add name NAME mgmtdev PARENT",
  EACCES: "Have root give you the right to read and write it",
  EBUSY: "Another process is using it",
  // ENOTTY, or EINVAL from a driver that does not know the request.
  E25: "It is not a vhost-vdpa device",
  EINVAL: "It is not a vhost-vdpa device",
};

/** The kernel reports every failure to map as EFAULT. These are the usual causes. */
const MAP_REMEDY = "The memory is locked, so check the limit: ulimit -l. "
  + "If it is in too many pieces, use huge pages or raise max_iotlb_entries of the module vhost_vdpa";

/** A split ring, at the device's own addresses. */
export interface VdpaRing {
  readonly size: number;
  readonly base: number;
  readonly descriptors: number;
  readonly driver: number;
  readonly device: number;
}

/** An open /dev/vhost-vdpa-N. Each call waits for the device. Closing it resets the device and unmaps all memory. */
export class VhostVdpa implements Disposable {
  readonly path: string;
  readonly deviceId: number;
  readonly features: bigint;
  readonly queueCount: number;
  readonly maxQueueSize: number;
  readonly configSize: number;
  /** The addresses that the device can use are from `start` up to `end`. */
  readonly addresses: { readonly start: number; readonly end: number };
  /** Memory is mapped in whole pages of this size. */
  readonly pageSize: number = libc().getpagesize();
  readonly canSuspend: boolean;
  /** A suspended device can carry on, also with other rings. */
  readonly canResume: boolean;
  /** Otherwise a reset may leave the device with no mappings, or with access to everything. */
  readonly keepsMappingsOverReset: boolean;
  readonly #fd: Fd;
  /** A driver may log each refusal, so it is not asked again. */
  #refusesBase = false;

  constructor(path: string) {
    this.path = path;
    using stack = new DisposableStack();
    try {
      this.#fd = stack.use(open(path, O_RDWR));
      [this.deviceId] = this.#ioctl(VHOST_VDPA_GET_DEVICE_ID, new Uint32Array(1), "use");
    } catch (error) {
      if (error instanceof SystemError && REMEDIES[error.code]) error.message += `. ${REMEDIES[error.code]}`;
      throw error;
    }
    this.#ioctl(VHOST_SET_OWNER, new Uint8Array(1), "take over");
    const [offered] = this.#ioctl(VHOST_GET_BACKEND_FEATURES, new BigUint64Array(1), "read the abilities of");
    const accepted = offered & (IOTLB_FEATURES | RESUME_FEATURES);
    this.#ioctl(VHOST_SET_BACKEND_FEATURES, BigUint64Array.of(accepted), "accept the abilities of");
    this.canSuspend = (accepted & VHOST_BACKEND_F_SUSPEND) !== 0n;
    this.canResume = (accepted & RESUME_FEATURES) === RESUME_FEATURES;
    this.keepsMappingsOverReset = (accepted & VHOST_BACKEND_F_IOTLB_PERSIST) !== 0n;
    [this.features] = this.#ioctl(VHOST_GET_FEATURES, new BigUint64Array(1), "read the features of");
    [this.queueCount] = this.#ioctl(VHOST_VDPA_GET_VQS_COUNT, new Uint32Array(1), "count the queues of");
    [this.maxQueueSize] = this.#ioctl(VHOST_VDPA_GET_VRING_NUM, new Uint16Array(1), "read the ring size of");
    [this.configSize] = this.#ioctl(VHOST_VDPA_GET_CONFIG_SIZE, new Uint32Array(1), "read the configuration of");
    const [first, last] = this.#ioctl(VHOST_VDPA_GET_IOVA_RANGE, new BigUint64Array(2), "read the address range of");
    this.addresses = { start: Number(first), end: Math.min(Number(last + 1n), Number.MAX_SAFE_INTEGER) };
    stack.move();
  }

  /** `action` completes "Cannot … PATH". Returns `argument`, which the kernel may have filled in. */
  #ioctl<T extends ArrayBufferView<ArrayBuffer>>(request: number, argument: T, action: string): T {
    check(libc().ioctl(this.#fd.raw, request, argument), `${action} ${this.path}`);
    return argument;
  }

  getStatus(): number {
    return this.#ioctl(VHOST_VDPA_GET_STATUS, new Uint8Array(1), "read the status of")[0];
  }

  /** 0 resets the device. */
  setStatus(status: number): void {
    this.#ioctl(VHOST_VDPA_SET_STATUS, Uint8Array.of(status), status === 0 ? "reset" : "set the status of");
  }

  setFeatures(features: bigint): void {
    this.#ioctl(VHOST_SET_FEATURES, BigUint64Array.of(features), "set the features of");
  }

  suspend(): void {
    this.#ioctl(VHOST_VDPA_SUSPEND, new Uint8Array(1), "suspend");
  }

  resume(): void {
    this.#ioctl(VHOST_VDPA_RESUME, new Uint8Array(1), "resume");
  }

  readConfig(): Uint8Array {
    const request = configRequest(0, new Uint8Array(this.configSize));
    if (this.configSize > 0) this.#ioctl(VHOST_VDPA_GET_CONFIG, request, "read the configuration of");
    return request.subarray(CONFIG_HEADER_SIZE);
  }

  writeConfig(offset: number, bytes: Uint8Array): void {
    this.#ioctl(VHOST_VDPA_SET_CONFIG, configRequest(offset, bytes), "write the configuration of");
  }

  /** The eventfd that is signalled when the configuration changes. A reset may make the device forget it. */
  setConfigCall(fd: number | undefined): void {
    this.#ioctl(VHOST_VDPA_SET_CONFIG_CALL, Int32Array.of(fd ?? VHOST_FILE_UNBIND), "watch the configuration of");
  }

  setRing(index: number, { size, base, descriptors, driver, device }: VdpaRing): void {
    const action = `set up queue ${index} of`;
    this.#ioctl(VHOST_SET_VRING_NUM, Uint32Array.of(index, size), action);
    this.#ioctl(VHOST_SET_VRING_BASE, Uint32Array.of(index, base), action);
    // The first word holds the index and no flags. The last is the address for a dirty log, which vDPA does not have.
    this.#ioctl(VHOST_SET_VRING_ADDR, BigUint64Array.from([index, descriptors, device, driver, 0], BigInt), action);
  }

  enableRing(index: number, enabled: boolean): void {
    const action = `${enabled ? "enable" : "disable"} queue ${index} of`;
    this.#ioctl(VHOST_VDPA_SET_VRING_ENABLE, Uint32Array.of(index, Number(enabled)), action);
  }

  setKick(index: number, fd: number | undefined): void {
    this.#ioctl(
      VHOST_SET_VRING_KICK,
      Int32Array.of(index, fd ?? VHOST_FILE_UNBIND),
      `route kicks to queue ${index} of`,
    );
  }

  setCall(index: number, fd: number | undefined): void {
    const action = `route interrupts from queue ${index} of`;
    this.#ioctl(VHOST_SET_VRING_CALL, Int32Array.of(index, fd ?? VHOST_FILE_UNBIND), action);
  }

  /** The index of the next available buffer that the device would take, if it tells. */
  getBase(index: number): number | undefined {
    if (this.#refusesBase) return undefined;
    try {
      return this.#ioctl(VHOST_GET_VRING_BASE, Uint32Array.of(index, 0), `read the position of queue ${index} of`)[1];
    } catch (error) {
      // vp_vdpa never tells, and pds_vdpa does not while the ring is enabled.
      if (!SystemError.is(error, "EOPNOTSUPP", "EINVAL")) throw error;
      this.#refusesBase = true;
      return undefined;
    }
  }

  /** Lets the device read and write `size` bytes of a shared mapping at `address` in this process, as `iova`. */
  map(iova: number, size: number, address: number): void {
    try {
      this.#sendIotlb(VHOST_IOTLB_UPDATE, iova, size, address, `map ${size} bytes for`);
    } catch (error) {
      if (SystemError.is(error, "EFAULT")) error.message += `. ${MAP_REMEDY}`;
      throw error;
    }
  }

  unmap(iova: number, size: number): void {
    this.#sendIotlb(VHOST_IOTLB_INVALIDATE, iova, size, 0, `unmap ${size} bytes for`);
  }

  /**
   * Gives the device its new table of mappings once, after `changes`. Otherwise some devices build theirs anew for each
   * physically contiguous piece. The kernel does not say whether the device has taken the table.
   */
  batch(changes: () => void): void {
    this.#sendIotlb(VHOST_IOTLB_BATCH_BEGIN, 0, 0, 0, "map memory for");
    try {
      changes();
    } finally {
      this.#sendIotlb(VHOST_IOTLB_BATCH_END, 0, 0, 0, "map memory for");
    }
  }

  #sendIotlb(type: number, iova: number, size: number, address: number, action: string): void {
    const message = new BigUint64Array(VHOST_MSG_V2_SIZE / 8);
    message.set([VHOST_IOTLB_MSG_V2, ...[iova, size, address, VHOST_ACCESS_RW | type << 8].map(BigInt)]);
    check(libc().write(this.#fd.raw, message, VHOST_MSG_V2_SIZE), `${action} ${this.path}`);
  }

  [Symbol.dispose](): void {
    this.#fd.close();
  }
}

function configRequest(offset: number, bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  const request = new Uint8Array(CONFIG_HEADER_SIZE + bytes.length);
  new Uint32Array(request.buffer, 0, 2).set([offset, bytes.length]);
  request.set(bytes, CONFIG_HEADER_SIZE);
  return request;
}
