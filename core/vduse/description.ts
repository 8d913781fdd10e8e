/** What the kernel is told of a device: the part of it that VDUSE can carry. */
import { checkType } from "../arguments.ts";
import type { Device } from "../device/device.ts";
import { isEngine } from "../device/ring_engine.ts";
import {
  FEATURE_NAMES,
  nameBits,
  TRANSPORT_FEATURES,
  VIRTIO_F_ACCESS_PLATFORM,
  VIRTIO_F_EVENT_IDX,
  VIRTIO_F_IN_ORDER,
  VIRTIO_F_INDIRECT_DESC,
  VIRTIO_F_VERSION_1,
} from "../protocol/features.ts";
import { VDUSE_NAME_MAX } from "./structures.ts";

/** The kernel's drivers make each ring as large as the device allows. */
const MAX_QUEUE_SIZE = 256;
/** The kernel takes a page at most, and no page is smaller than this. */
const MAX_CONFIG_BYTES = 4096;

const REQUIRED_FEATURES = VIRTIO_F_VERSION_1 | VIRTIO_F_ACCESS_PLATFORM;
const DEFAULT_FEATURES = REQUIRED_FEATURES | VIRTIO_F_INDIRECT_DESC | VIRTIO_F_EVENT_IDX;
const POSSIBLE_FEATURES = DEFAULT_FEATURES | VIRTIO_F_IN_ORDER | BigInt.asUintN(64, ~TRANSPORT_FEATURES);

const VIRTIO_ID_NET = 1;
const VIRTIO_ID_BLOCK = 2;

/** vhost_vdpa allocates some 17 KiB for each queue in one piece, and cannot bind a device that has 256. */
const MAX_BLOCK_QUEUES = 64;

/** What VDUSE cannot carry of one type of device. */
interface Limits {
  /** The numbers of the feature bits that are left out. */
  readonly refusedBits?: readonly number[];
  /** Any further queues are left out. */
  readonly maxQueues?: number;
  /** Where the configuration space has the count of queues, in 16 bits. */
  readonly queueCountOffset?: number;
}

const LIMITS: Record<number, Limits> = {
  // CTRL_VQ, and every feature that needs it (virtio 1.4, 5.1.3.1 Feature bit requirements). MQ is one of them.
  [VIRTIO_ID_NET]: { refusedBits: [17, 2, 18, 19, 20, 21, 22, 23, 50, 51, 52, 53, 57, 60], maxQueues: 2 },
  // CONFIG_WCE, since the configuration space is read-only.
  [VIRTIO_ID_BLOCK]: { refusedBits: [11], maxQueues: MAX_BLOCK_QUEUES, queueCountOffset: 34 },
};

export interface Description {
  readonly deviceId: number;
  readonly features: bigint;
  readonly queueCount: number;
  readonly queueSize: number;
  readonly config: Uint8Array;
}

export interface FeatureChanges {
  readonly enableFeatures?: bigint;
  readonly disableFeatures?: bigint;
}

/** The options of `serve` that only a socket can use. */
interface SocketChoices {
  readonly socketPath?: string;
  readonly fd?: number;
  readonly client?: boolean;
  readonly enableProtocolFeatures?: bigint;
}

export function refuseSocketOptions({ socketPath, fd, client, enableProtocolFeatures }: SocketChoices): void {
  const given = { socketPath: socketPath !== undefined, fd: fd !== undefined, client, enableProtocolFeatures };
  const [stray] = Object.entries(given).find(([, value]) => value) ?? [];
  if (stray) throw new TypeError(`Cannot serve: \`vduse\` cannot be used with \`${stray}\``);
}

/** The name becomes that of a file, and a word of the commands that messages suggest. */
export function checkName(name: string): void {
  const isRight = typeof name === "string" && /^\w[\w.-]*$/.test(name) && name.length < VDUSE_NAME_MAX;
  const wanted = `a name of up to ${VDUSE_NAME_MAX - 1} letters, digits, dots, dashes and underscores, such as disk0`;
  checkType("serve", "vduse", name, isRight, wanted);
  checkType("serve", "vduse", name, name !== "control", "a name that the kernel does not use itself");
}

/** Throws if VDUSE cannot serve the device. Whether its type is allowed is left to the kernel. */
export function describe(device: Device, { enableFeatures = 0n, disableFeatures = 0n }: FeatureChanges): Description {
  const { deviceId, queues } = device;
  const config = configOf(device);
  if (!deviceId) refuse("it has no `deviceId`. Give it the number of its type, such as 2 for a block device");
  if (queues.some(isEngine)) refuse("an engine cannot map the kernel's memory. Give each queue a handler");
  if (device.sharedRegions?.some((size) => size > 0)) refuse("the kernel has no shared memory regions for it");
  if (config.length > MAX_CONFIG_BYTES) refuse(`its configuration space has over ${MAX_CONFIG_BYTES} bytes`);
  const [disabled] = nameBits(disableFeatures & REQUIRED_FEATURES, FEATURE_NAMES);
  if (disabled) refuse(`the kernel needs ${disabled}, which is disabled`);

  const { refusedBits = [], maxQueues = Infinity } = LIMITS[deviceId] ?? {};
  const refused = refusedBits.reduce((mask, bit) => mask | 1n << BigInt(bit), disableFeatures);
  return {
    deviceId,
    features: (DEFAULT_FEATURES | (device.features ?? 0n) | enableFeatures) & POSSIBLE_FEATURES & ~refused,
    queueCount: Math.min(queues.length, maxQueues),
    queueSize: Math.min(2 ** Math.floor(Math.log2(device.maxQueueSize ?? MAX_QUEUE_SIZE)), MAX_QUEUE_SIZE),
    config,
  };
}

/** A copy of the device's configuration space as it is now, which promises no queue that is left out. */
export function configOf({ deviceId, config }: Device): Uint8Array {
  const copy = new Uint8Array(config ?? []);
  const { maxQueues = Infinity, queueCountOffset: at = Infinity } = LIMITS[deviceId!] ?? {};
  const view = new DataView(copy.buffer);
  if (at + 2 <= copy.length) view.setUint16(at, Math.min(view.getUint16(at, true), maxQueues), true);
  return copy;
}

function refuse(reason: string): never {
  throw new TypeError(`Cannot serve the device through VDUSE: ${reason}`);
}
