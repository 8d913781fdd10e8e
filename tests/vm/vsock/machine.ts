/** A guest with a vsock device. */
import { Guest, type GuestOptions, type Job } from "../harness/mod.ts";

export const VIRTIO_ID_VSOCK = 19;
export const HOST_CID = 2;

export interface VsockGuestOptions extends GuestOptions {
  /** The back end's vhost-user socket. */
  socketPath: string;
  packed?: boolean;
  /** Whether to use QEMU's generic device, which hands all features and queues on, in place of its vsock device. */
  generic?: boolean;
}

export function bootVsockGuest({ socketPath, packed = false, generic, ...options }: VsockGuestOptions): Promise<Guest> {
  const device = generic
    ? `vhost-user-test-device-pci,virtio-id=${VIRTIO_ID_VSOCK},num_vqs=3,config_size=8`
    : `vhost-user-vsock-pci,packed=${packed ? "on" : "off"}`;
  return Guest.boot({
    ...options,
    modules: ["vmw_vsock_virtio_transport", ...options.modules ?? []],
    programs: ["socat"],
    qemuArgs: [
      ...["-chardev", `socket,id=vsock,path=${socketPath}`],
      ...["-device", `${device},chardev=vsock`],
      ...options.qemuArgs ?? [],
    ],
  });
}

/** Starts socat in the guest, with `args` that make it listen, and waits until it does. */
export async function listenInGuest(guest: Guest, args: string): Promise<Job> {
  const job = guest.spawn(`socat -d -d ${args}`);
  await job.printed("listening on");
  return job;
}

let lastPort = 5000;

/** A port that no earlier step has used, so that one failure does not cause the next. */
export function freshPort(): number {
  return ++lastPort;
}
