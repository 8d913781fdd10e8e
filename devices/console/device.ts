/** The virtio console device of one front end: its queues, and the control messages that set its ports up. */
import { type BurstHandler, type Chain, type Connection, type Device, GuestError, type Queue } from "../../mod.ts";
import type { Port } from "./port.ts";
import * as P from "./protocol.ts";

/** How many buffers one queue handles before the others get their turn. */
const BURST = 64;

/** What the device knows of one port for as long as one driver runs. */
interface PortState {
  /** The driver has set the port up, so it understands the other messages about it. */
  ready: boolean;
  /** The events to send, oldest first. A message is written from the port's state at that time, so none waits twice. */
  readonly due: Set<number>;
  /** How much of the oldest transmit request has been taken. The request stays on the ring until all of it has. */
  transmitted: number;
}

export class ConsoleDevice implements Device {
  readonly deviceId = P.VIRTIO_ID_CONSOLE;
  readonly features = P.VIRTIO_CONSOLE_F_SIZE | P.VIRTIO_CONSOLE_F_MULTIPORT;
  /** A driver without MULTIPORT has only the queues of port 0. */
  readonly requiredQueues = 2;
  readonly queues: Device["queues"];
  readonly maxQueueSize: number | undefined;
  readonly #connection: Connection;
  readonly #ports: readonly Port[];
  readonly #resize: typeof P.Resize;
  #states: PortState[] = [];

  constructor(connection: Connection, ports: readonly Port[], options: { rowsFirst?: boolean; maxQueueSize?: number }) {
    this.#connection = connection;
    this.#ports = ports;
    this.#resize = options.rowsFirst ? P.ResizeRowsFirst : P.Resize;
    this.maxQueueSize = options.maxQueueSize;
    const [first, ...others] = ports.map((port, id): BurstHandler[] => [
      { onAvailable: (queue) => this.#receive(queue, port) },
      { onAvailable: (queue) => this.#transmit(queue, port, this.#states[id]) },
    ]);
    const control = [{ onAvailable: this.#sendControl.bind(this) }, this.#handleControl.bind(this)];
    this.queues = [first, control, ...others].flat();
    this.onReset();
    ports.forEach((port, id) => {
      port.listener = {
        onProgress: () => [0, 1].forEach((i) => connection.queues[P.receiveQueueOf(id) + i].wake()),
        onOpenOrClose: () => this.#announce(id, P.VIRTIO_CONSOLE_PORT_OPEN),
        onResize: () => this.#announceSize(id),
      };
    });
  }

  get config(): Uint8Array {
    const { size } = this.#ports[0];
    return P.Config.encode({ cols: size?.columns ?? 0, rows: size?.rows ?? 0, max_nr_ports: this.#ports.length });
  }

  #has(feature: bigint): boolean {
    return (this.#connection.features & feature) !== 0n;
  }

  onReady(): void {
    if (this.#has(P.VIRTIO_CONSOLE_F_MULTIPORT)) return;
    this.#ports[0].setOpenInGuest(true);
    // Linux does not read the size until it is told of a change.
    this.#announceSize(0);
  }

  onReset(): void {
    this.#states = this.#ports.map(() => ({ ready: false, due: new Set(), transmitted: 0 }));
    for (const port of this.#ports) port.setOpenInGuest(false);
  }

  onClose(): void {
    for (const port of this.#ports) port.listener = undefined;
    this.onReset();
  }

  #receive(queue: Queue, port: Port): void {
    for (let left = BURST, buffer; left > 0 && port.hasInput && (buffer = queue.take()); left--) {
      port.giveInput(buffer);
      queue.complete(buffer);
    }
  }

  #transmit(queue: Queue, port: Port, state: PortState): void {
    for (let left = BURST, request; left > 0 && port.hasRoom && (request = queue.take()); left--) {
      request.readOffset = Math.min(state.transmitted, request.readable);
      port.takeOutput(request);
      state.transmitted = request.readable > 0 ? request.readOffset : 0;
      if (state.transmitted > 0) {
        queue.putBack(request);
        return queue.wake();
      }
      queue.complete(request);
    }
  }

  /** Linux spins until this request is complete, so the answers wait in `due` and the request never does. */
  #handleControl(request: Chain): void {
    const { id, event, value } = request.readStruct(P.Control);
    if (event === P.VIRTIO_CONSOLE_DEVICE_READY) {
      if (value !== 1) throw new GuestError("the driver could not set the console device up");
      this.onReset();
      for (const { due } of this.#states) due.add(P.VIRTIO_CONSOLE_DEVICE_ADD);
      return this.#connection.queues[P.CONTROL_RECEIVEQ].wake();
    }
    const port = this.#ports.at(id);
    if (!port) throw new GuestError(`control event ${event} is for port ${id}, which does not exist`);
    if (event === P.VIRTIO_CONSOLE_PORT_OPEN) return port.setOpenInGuest(value !== 0);
    if (event !== P.VIRTIO_CONSOLE_PORT_READY) throw new GuestError(`control event ${event} is not one for a device`);
    if (value !== 1) throw new GuestError(`the driver could not set port ${id} up`);
    this.#states[id].ready = true;
    if (port.isConsole) this.#announce(id, P.VIRTIO_CONSOLE_CONSOLE_PORT);
    this.#announceSize(id);
    if (port.openOnHost) this.#announce(id, P.VIRTIO_CONSOLE_PORT_OPEN);
    // The name comes last, so a program that waits for it finds the host's end open.
    if (port.name !== undefined) this.#announce(id, P.VIRTIO_CONSOLE_PORT_NAME);
  }

  #announce(id: number, event: number): void {
    if (!this.#states[id].ready) return;
    this.#states[id].due.add(event);
    this.#connection.queues[P.CONTROL_RECEIVEQ].wake();
  }

  #announceSize(id: number): void {
    if (!this.#ports[id].size) return;
    this.#announce(id, P.VIRTIO_CONSOLE_RESIZE);
    if (id === 0 && this.#has(P.VIRTIO_CONSOLE_F_SIZE)) this.#connection.notifyConfigChange();
  }

  #sendControl(queue: Queue): void {
    for (const [id, { due }] of this.#states.entries()) {
      for (const event of due) {
        const buffer = queue.take();
        if (!buffer) return;
        const { name, size, openOnHost } = this.#ports[id];
        buffer.writeStruct(P.Control, { id, event, value: event !== P.VIRTIO_CONSOLE_PORT_OPEN || openOnHost ? 1 : 0 });
        if (event === P.VIRTIO_CONSOLE_PORT_NAME) buffer.write(new TextEncoder().encode(name));
        if (event === P.VIRTIO_CONSOLE_RESIZE) {
          buffer.writeStruct(this.#resize, { cols: size!.columns, rows: size!.rows });
        }
        due.delete(event);
        queue.complete(buffer);
      }
    }
  }
}
