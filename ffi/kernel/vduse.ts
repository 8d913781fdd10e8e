/** The calls of Linux's VDUSE (`linux/vduse.h`, API version 0). The structures that they take are in `core/vduse`. */
import { check, SystemError } from "../libc/errno.ts";
import { type Fd, O_NONBLOCK } from "../libc/fd.ts";
import { O_RDWR, open, statPath } from "../libc/file.ts";
import { libc } from "../libc/libc.ts";

export const VDUSE_SET_API_VERSION = 0x40088101;
export const VDUSE_CREATE_DEV = 0x41508102;
export const VDUSE_DESTROY_DEV = 0x41008103;
export const VDUSE_IOTLB_GET_FD = 0xc0208110;
export const VDUSE_DEV_GET_FEATURES = 0x80088111;
export const VDUSE_DEV_SET_CONFIG = 0x40088112;
export const VDUSE_DEV_INJECT_CONFIG_IRQ = 0x8113;
export const VDUSE_VQ_SETUP = 0x40208114;
export const VDUSE_VQ_GET_INFO = 0xc0308115;
export const VDUSE_VQ_SETUP_KICKFD = 0x40088116;
export const VDUSE_VQ_INJECT_IRQ = 0x40048117;

/** How long udev gets to create a new device's node, or to set its owner. */
const UDEV_WAIT_MS = 1000;
const UDEV_RETRY_MS = 20;

/** Opens `/dev/vduse/NAME`. The name `control` stands for the node that creates and destroys the others. */
export function openVduse(name: string): Fd {
  return open(`/dev/vduse/${name}`, O_RDWR | O_NONBLOCK);
}

/** Like {@link openVduse}, for a device that has only just been created. It may block for a second. */
export function openNewVduse(name: string): Fd {
  for (let waitedMs = 0;; waitedMs += UDEV_RETRY_MS) {
    try {
      return openVduse(name);
    } catch (error) {
      if (waitedMs >= UDEV_WAIT_MS || !SystemError.is(error, "ENOENT", "EACCES")) throw error;
      libc().poll(null, 0, UDEV_RETRY_MS);
    }
  }
}

/** Returns the call's result, or throws a {@link SystemError}. */
export function vduseCall(fd: Fd, request: number, argument: BufferSource | null, action: string): number {
  return check(libc().ioctl(fd.raw, request, argument), action);
}

/** For a call whose failure is an answer rather than an error. */
export function tryVduseCall(fd: Fd, request: number, argument: BufferSource | null): boolean {
  return libc().ioctl(fd.raw, request, argument) >= 0;
}

/** Whether `vdpa dev add` has been run for this name. */
export function isOnVdpaBus(name: string): boolean {
  try {
    return statPath(`/sys/bus/vdpa/devices/${name}`) !== undefined;
  } catch {
    // A sandbox may hide /sys.
    return false;
  }
}
