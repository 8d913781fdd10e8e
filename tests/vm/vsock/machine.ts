/** A guest with a vsock device. */
import { Guest, type GuestOptions, type Job } from "../harness/mod.ts";

export const VIRTIO_ID_VSOCK = 19;
export const HOST_CID = 2;

export interface VsockGuestOptions extends GuestOptions {
  /** The back end's vhost-user socket. */
  socketPath: string;
  packed?: boolean;
}

export function bootVsockGuest({ socketPath, packed = false, ...options }: VsockGuestOptions): Promise<Guest> {
  return Guest.boot({
    ...options,
    modules: ["vmw_vsock_virtio_transport", ...options.modules ?? []],
    programs: ["socat"],
    qemuArgs: [
      ...["-chardev", `socket,id=vsock,path=${socketPath}`],
      ...["-device", `vhost-user-vsock-pci,chardev=vsock,packed=${packed ? "on" : "off"}`],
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
