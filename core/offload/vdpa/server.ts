import { VhostVdpa } from "../../../ffi/kernel/vdpa.ts";
import { checkRange, checkType } from "../../arguments.ts";
import { serve, type Server, type SocketOptions } from "../../backend/serve.ts";
import type { Connection, Device } from "../../device/device.ts";
import {
  FEATURE_NAMES,
  nameBits,
  PROTOCOL_FEATURE_NAMES,
  VHOST_USER_PROTOCOL_F_PAGEFAULT,
  VHOST_USER_PROTOCOL_F_XEN_MMAP,
  VIRTIO_F_ACCESS_PLATFORM,
} from "../../protocol/features.ts";
import { errorReporter } from "../../reporting.ts";
import { ConfigSpace } from "./config_space.ts";
import { VdpaEngine, type VdpaEngineOptions } from "./engine.ts";
import { Profile, readMac } from "./profile.ts";

const DEFAULT_STOP_TIMEOUT_MS = 10_000;
const MAX_STOP_TIMEOUT_MS = 3_600_000;

/** Options of {@link serveVdpa}. */
export interface VdpaOptions extends SocketOptions {
  /** The vDPA device, such as `"/dev/vhost-vdpa-0"`. No other process can open it until the server has finished. */
  device: string;
  /**
   * How long a device that cannot be suspended gets to finish its requests before it is reset, up to an hour.
   * @default 10000
   */
  stopTimeoutMs?: number;
}

/** A served vDPA device. */
export interface VdpaServer extends Server {
  /** Its virtio device ID: 1 for a network card, 2 for a disk. */
  readonly deviceId: number;
  /** How many queues a front end is offered. */
  readonly queueCount: number;
  /** The largest ring that it takes. */
  readonly maxQueueSize: number;
  /** The size of its configuration space in bytes. */
  readonly configSize: number;
  /** A network card's own address, such as `"02:00:00:00:00:01"`. The card may drop frames that are for any other. */
  readonly mac: string | undefined;
}

/** Serves a vDPA device to one front end after another. Throws if the device or the socket cannot be set up. */
export function serveVdpa(options: VdpaOptions): VdpaServer {
  const { device: path, stopTimeoutMs = DEFAULT_STOP_TIMEOUT_MS, ...socket } = options;
  checkType("serve a vDPA device", "device", path, typeof path === "string", "a path, such as /dev/vhost-vdpa-0");
  checkRange("stopTimeoutMs", stopTimeoutMs, 0, MAX_STOP_TIMEOUT_MS);
  refuseUnsupported(socket);
  using setup = new DisposableStack();
  const vdpa = setup.use(new VhostVdpa(path));
  const profile = new Profile(vdpa);
  const mac = readMac(vdpa);
  const shared = { vdpa, profile, stopTimeoutMs, report: errorReporter(options.onError) };
  const server = serve({
    ...socket,
    resources: setup.move(),
    device: (connection) => createDevice(shared, connection),
  });
  const { deviceId, maxQueueSize, configSize } = vdpa;
  return { ...server, deviceId, queueCount: profile.queueCount, maxQueueSize, configSize, mac };
}

function refuseUnsupported({ vduse, enableFeatures, enableProtocolFeatures }: SocketOptions): void {
  if (vduse !== undefined) throw new TypeError("Cannot serve a vDPA device: `vduse` is not supported");
  // `serve` reports a mask that is not a bigint.
  const bits = (mask: unknown) => typeof mask === "bigint" ? mask : 0n;
  const otherMemory = VHOST_USER_PROTOCOL_F_PAGEFAULT | VHOST_USER_PROTOCOL_F_XEN_MMAP;
  const [name] = [
    ...nameBits(bits(enableFeatures) & VIRTIO_F_ACCESS_PLATFORM, FEATURE_NAMES),
    ...nameBits(bits(enableProtocolFeatures) & otherMemory, PROTOCOL_FEATURE_NAMES),
  ];
  if (name) throw new TypeError(`Cannot offer ${name}: a vDPA device needs all of the guest's memory, as plain files`);
}

/** The device for one front end. */
export function createDevice(shared: Omit<VdpaEngineOptions, "config">, connection: Connection): Device {
  const { vdpa, profile, stopTimeoutMs, report } = shared;
  const config = new ConfigSpace(vdpa, () => connection.notifyConfigChange(), report);
  const engine = new VdpaEngine({ ...shared, config });
  return {
    queues: new Array(profile.queueCount).fill(engine),
    features: profile.features,
    stopTimeoutMs,
    get config() {
      return vdpa.configSize > 0 ? config.read() : undefined;
    },
    onConfigWrite: (offset, bytes) => config.write(offset, bytes),
    onMemoryChange: () => engine.memoryChanged(),
    onReset() {
      // Some front ends show a new driver only as they start its rings. The latest writes are that driver's by then.
      if (connection.features === 0n) config.forgetWrites();
      engine.driverRestarted();
    },
    onClose() {
      engine[Symbol.dispose]();
      config[Symbol.dispose]();
    },
  };
}
