/** virtio 1.4, 5.3 Console Device. */
import { le16, le32, struct } from "../../mod.ts";

export const VIRTIO_ID_CONSOLE = 3;
export const VIRTIO_CONSOLE_F_SIZE = 1n << 0n;
export const VIRTIO_CONSOLE_F_MULTIPORT = 1n << 1n;

export const Config = struct({ cols: le16, rows: le16, max_nr_ports: le32, emerg_wr: le32 });
export const Control = struct({ id: le32, event: le16, value: le16 });
export const Resize = struct({ cols: le16, rows: le16 });
/** What Linux reads unless it has commit 5326ab737a47, "virtio_console: fix order of fields cols and rows". */
export const ResizeRowsFirst = struct({ rows: le16, cols: le16 });

export const VIRTIO_CONSOLE_DEVICE_READY = 0;
export const VIRTIO_CONSOLE_DEVICE_ADD = 1;
export const VIRTIO_CONSOLE_PORT_READY = 3;
export const VIRTIO_CONSOLE_CONSOLE_PORT = 4;
export const VIRTIO_CONSOLE_RESIZE = 5;
export const VIRTIO_CONSOLE_PORT_OPEN = 6;
export const VIRTIO_CONSOLE_PORT_NAME = 7;

/** The control queues lie between the queues of port 0 and those of port 1. */
export const CONTROL_RECEIVEQ = 2;

/** The index of a port's receive queue. Its transmit queue is the next. */
export function receiveQueueOf(id: number): number {
  return id === 0 ? 0 : 2 * id + 2;
}
