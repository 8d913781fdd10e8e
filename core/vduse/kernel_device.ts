/** The kernel's half of a VDUSE device: creating it or taking it over, the calls on it, and destroying it. */
import * as vduse from "../../ffi/kernel/vduse.ts";
import { SystemError } from "../../ffi/libc/errno.ts";
import { Fd } from "../../ffi/libc/fd.ts";
import type { ValueOf } from "../struct.ts";
import type { Description } from "./description.ts";
import {
  VDUSE_NAME_MAX,
  VDUSE_REQ_RESULT_FAILED,
  VDUSE_REQ_RESULT_OK,
  VduseConfigData,
  VduseDevConfig,
  VduseDevRequest,
  VduseDevResponse,
  VduseIotlbEntry,
  VduseVqConfig,
  VduseVqEventfd,
  VduseVqInfo,
} from "./structures.ts";

const { tryVduseCall, vduseCall } = vduse;

const API_VERSION = 0n;
/** The alignment of a used ring. The kernel takes a page at most, and no page is smaller than this. */
const VQ_ALIGN = 4096;
const RIGHTS_REMEDY = "Run as root, or give this user /dev/vduse/* with a udev rule";

export type KernelRequest = ValueOf<typeof VduseDevRequest>;

/** It outlives this process for as long as it is on the vDPA bus, and the next process takes it over by its name. */
export class KernelDevice {
  readonly name: string;
  readonly fd: Fd;
  readonly #control: Fd;
  readonly #configSize: number;
  readonly #queueIndex = new Uint32Array(new ArrayBuffer(4));

  /** Each error that it throws says what to do. */
  constructor(name: string, description: Description) {
    this.name = name;
    this.#configSize = description.config.length;
    using stack = new DisposableStack();
    this.#control = stack.use(openControl());
    // A device that nobody has open and that is not on the bus is stale, and only such a one can be destroyed.
    this.#destroy();
    if (this.#create(description)) {
      stack.defer(() => void this.#destroy());
      this.fd = stack.use(this.#open(vduse.openNewVduse));
      for (let index = 0; index < description.queueCount; index++) {
        const queue = VduseVqConfig.encode({ index, max_size: description.queueSize });
        vduseCall(this.fd, vduse.VDUSE_VQ_SETUP, queue, `set up queue ${index}`);
      }
    } else {
      this.fd = stack.use(this.#open(vduse.openVduse));
      this.#checkSameAs(description);
    }
    stack.move();
  }

  /** Returns `false` if the name exists. */
  #create({ deviceId, features, queueCount, config }: Description): boolean {
    const header = VduseDevConfig.encode({
      ...{ name: this.#encodedName, device_id: deviceId, features },
      ...{ vq_num: queueCount, vq_align: VQ_ALIGN, config_size: config.length },
    });
    try {
      const action = `create the VDUSE device ${this.name}`;
      vduseCall(this.#control, vduse.VDUSE_CREATE_DEV, Uint8Array.of(...header, ...config), action);
      return true;
    } catch (error) {
      if (SystemError.is(error, "EEXIST")) return false;
      throw withRemedy(error, {
        EPERM: "A network device needs CAP_NET_ADMIN. Run as root, or grant that capability",
        EINVAL:
          `This kernel refuses devices of type ${deviceId}. Linux takes block devices (2), and newer releases also`
          + " network devices (1) and file systems (26). Serve any other on a socket",
      });
    }
  }

  #open(open: (name: string) => Fd): Fd {
    try {
      return open(this.name);
    } catch (error) {
      throw withRemedy(error, {
        EBUSY: "Another process serves a device of that name. Stop it, or choose another name",
        EACCES: RIGHTS_REMEDY,
        EPERM: "Allow this container or service to use VDUSE devices",
        ENOENT: "In a container, mount the host's /dev/vduse",
      });
    }
  }

  /** The kernel does not say what type a device has or what it offers. These are the differences that show. */
  #checkSameAs({ queueCount, features, config }: Description): void {
    const refuse = (reason: string): never => {
      throw new Error(
        `Cannot take over the VDUSE device ${this.name}: ${reason}.`
          + ` Choose another name, or remove it with: vdpa dev del ${this.name}`,
      );
    };
    const hasQueue = (index: number) => tryVduseCall(this.fd, vduse.VDUSE_VQ_GET_INFO, VduseVqInfo.encode({ index }));
    // Every call fails on a broken device.
    if (!hasQueue(0)) refuse("the kernel has given up on it, because a message went unanswered");
    if (!hasQueue(queueCount - 1) || hasQueue(queueCount)) refuse("it was created with another count of queues");
    if (this.driverFeatures() & ~features) refuse("its driver uses features that are not offered now");
    // This comes last, since it changes the device.
    try {
      this.setConfig(config);
    } catch (error) {
      if (!SystemError.is(error, "EINVAL")) throw error;
      refuse("it was created with a smaller configuration space");
    }
  }

  get #encodedName(): Uint8Array<ArrayBuffer> {
    return new TextEncoder().encode(this.name.padEnd(VDUSE_NAME_MAX, "\0"));
  }

  #destroy(): boolean {
    return tryVduseCall(this.#control, vduse.VDUSE_DESTROY_DEV, this.#encodedName);
  }

  /** The next control message, if there is one. One that an earlier process left unanswered comes again. */
  receive(): KernelRequest | undefined {
    const bytes = new Uint8Array(VduseDevRequest.size);
    return this.fd.read(bytes) ? VduseDevRequest.decode(bytes) : undefined;
  }

  /** Without a payload, the answer is "failed". */
  reply({ request_id }: KernelRequest, payload: Uint8Array | undefined): void {
    const result = payload ? VDUSE_REQ_RESULT_OK : VDUSE_REQ_RESULT_FAILED;
    try {
      this.fd.write(VduseDevResponse.encode({ request_id, result, payload }));
    } catch (error) {
      // Whoever waited for the answer has been killed, or has timed out.
      if (!SystemError.is(error, "ENOENT")) throw error;
    }
  }

  driverFeatures(): bigint {
    const features = new BigUint64Array(1);
    vduseCall(this.fd, vduse.VDUSE_DEV_GET_FEATURES, features, "get the driver's features");
    return features[0];
  }

  queueInfo(index: number): ValueOf<typeof VduseVqInfo> {
    const info = VduseVqInfo.encode({ index });
    vduseCall(this.fd, vduse.VDUSE_VQ_GET_INFO, info, `get the ring of queue ${index}`);
    return VduseVqInfo.decode(info);
  }

  /** Has the kernel signal `eventfd` for each kick, until the next reset. */
  setKick(index: number, eventfd: Fd): void {
    const argument = VduseVqEventfd.encode({ index, fd: eventfd.raw });
    vduseCall(this.fd, vduse.VDUSE_VQ_SETUP_KICKFD, argument, `set the kick fd of queue ${index}`);
  }

  /** Returns `false` unless the kernel has DRIVER_OK in the device's status. */
  interrupt(index: number): boolean {
    this.#queueIndex[0] = index;
    return tryVduseCall(this.fd, vduse.VDUSE_VQ_INJECT_IRQ, this.#queueIndex);
  }

  /** Says that the configuration space has changed. Returns `false` unless the kernel has DRIVER_OK in the status. */
  interruptForConfig(): boolean {
    return tryVduseCall(this.fd, vduse.VDUSE_DEV_INJECT_CONFIG_IRQ, null);
  }

  /** Replaces the kernel's copy of the configuration space, whose size stays what it was. */
  setConfig(config: Uint8Array): void {
    const length = this.#configSize;
    if (length === 0) return;
    const argument = new Uint8Array(VduseConfigData.size + length);
    argument.set(VduseConfigData.encode({ length }));
    argument.set(config.subarray(0, length), VduseConfigData.size);
    vduseCall(this.fd, vduse.VDUSE_DEV_SET_CONFIG, argument, "set the configuration space");
  }

  /** The range of I/O virtual addresses around `iova`, and the file that holds it. The caller owns the file. */
  rangeAt(iova: number): (ValueOf<typeof VduseIotlbEntry> & { file: Fd }) | undefined {
    const entry = VduseIotlbEntry.encode({ start: iova, last: iova });
    try {
      const file = new Fd(vduseCall(this.fd, vduse.VDUSE_IOTLB_GET_FD, entry, "get the driver's memory"));
      return { ...VduseIotlbEntry.decode(entry), file };
    } catch (error) {
      if (!SystemError.is(error, "EINVAL")) throw error;
    }
  }

  /** Lets go of the device, and destroys it. Returns `false` if it stays, because it is still on the vDPA bus. */
  close(): boolean {
    using _control = this.#control;
    this.fd.close();
    return this.#destroy();
  }
}

function openControl(): Fd {
  using stack = new DisposableStack();
  try {
    const control = stack.use(vduse.openVduse("control"));
    vduseCall(control, vduse.VDUSE_SET_API_VERSION, BigUint64Array.of(API_VERSION), "set the version of VDUSE");
    stack.move();
    return control;
  } catch (error) {
    const load = "Have root run: modprobe vduse";
    throw withRemedy(error, { ENOENT: load, ENXIO: load, ENODEV: load, EACCES: RIGHTS_REMEDY, EPERM: RIGHTS_REMEDY });
  }
}

/** Adds the sentence for a failed call's code to its message. */
function withRemedy(error: unknown, remedies: Record<string, string>): unknown {
  if (error instanceof SystemError && remedies[error.code]) error.message += `. ${remedies[error.code]}`;
  return error;
}
