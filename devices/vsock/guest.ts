import { type Connection, type Device, GuestError } from "../../mod.ts";
import { Destinations } from "./destinations.ts";
import type { Dialer, Endpoint } from "./endpoint.ts";
import { type FlowAddress, FlowTable } from "./flow.ts";
import { HostFlow } from "./host_flow.ts";
import { CLOSE_TIMEOUT_MS, Quota } from "./limits.ts";
import * as P from "./packet.ts";
import { Receiver } from "./receiver.ts";
import { decodeState, encodeState } from "./saved_state.ts";
import { SiblingFlow } from "./sibling_flow.ts";
import { Transmitter } from "./transmitter.ts";

/** The host's ends of its connections get ports from here up, clear of those that guests connect to. */
const FIRST_HOST_PORT = 2 ** 30;

export interface GuestOptions {
  readonly cid: number;
  readonly bufferSize: number;
  readonly queueSize: number;
  readonly maxConnections: number;
  readonly maxBufferedBytes: number;
  findSibling(cid: number): Guest | undefined;
  /** How to reach an address on the host, if anything could be there. */
  findDialer(address: FlowAddress): Dialer | undefined;
  report(error: Error): void;
}

/** One CID: its connections, and the device that carries them. It outlasts front ends, as data for the host may. */
export class Guest {
  readonly cid: number;
  readonly bufferSize: number;
  readonly report: (error: Error) => void;
  readonly flows = new FlowTable();
  readonly receiver: Receiver;
  /** Connections that the guest opened, and that the host did. */
  readonly opened: Quota;
  readonly accepted: Quota;
  /** The guest's data that waits for the host. */
  readonly destinations: Destinations;
  /** Parts of messages for the host. They wait for the guest, so no destination is charged for them. */
  readonly bytesUnfinished: Quota;
  /** Siblings' data that waits for a receive buffer, and their messages that wait for a reader in the guest. */
  readonly bytesFromSiblings: Quota;
  readonly slowReaders: Destinations;
  /** Called when the guest can be connected to, if it could not before. */
  onReady: (() => void) | undefined;
  readonly #options: GuestOptions;
  readonly #transmitter = new Transmitter(this);
  /** Includes those that the guest has left, while they pass on its last data. */
  readonly #hostFlows = new Set<HostFlow>();
  #onDrained: (() => void) | undefined;
  #ready = false;
  /** A driver has run and has not been reset. It may be paused. */
  #booted = false;
  #nextHostPort = 0;
  /** The connections of a loaded state, until the driver runs. A monitor may reset the device on the way there. */
  #inherited: readonly FlowAddress[] = [];

  constructor(options: GuestOptions) {
    this.#options = options;
    this.cid = options.cid;
    this.bufferSize = options.bufferSize;
    this.report = options.report;
    const resume = () => this.#transmitter.queue?.wake();
    this.receiver = new Receiver(this.cid, this.report, resume);
    this.opened = new Quota(options.maxConnections);
    this.accepted = new Quota(options.maxConnections);
    // One connection's credit always fits, even in a backlog with several times the room that it needs.
    const evictionBytes = Math.max(options.maxBufferedBytes, 8 * options.bufferSize);
    this.destinations = new Destinations({ ...options, evictionBytes });
    this.slowReaders = new Destinations({ ...options, evictionBytes });
    this.bytesUnfinished = new Quota(evictionBytes);
    this.bytesFromSiblings = new Quota(options.maxBufferedBytes);
  }

  get ready(): boolean {
    return this.#ready;
  }

  /** The resources that let transmission go on while other things wait are used up (5.10.6.1 Virtqueue Flow Control). */
  get congested(): boolean {
    return this.receiver.resetQuota.exhausted;
  }

  createDevice(connection: Connection): Device {
    const config = new Uint8Array(8);
    new DataView(config.buffer).setUint32(0, this.cid, true);
    return {
      features: P.VIRTIO_VSOCK_F_STREAM | P.VIRTIO_VSOCK_F_SEQPACKET | P.VIRTIO_VSOCK_F_NO_IMPLIED_STREAM,
      config,
      // QEMU keeps the event queue to itself. Other monitors hand it over, and its buffers just stay there.
      queues: [this.receiver, this.#transmitter, { onAvailable() {} }],
      requiredQueues: 2,
      maxQueueSize: this.#options.queueSize,
      onQueueEnable: () => {
        this.receiver.queue = connection.queues[P.RX_QUEUE];
        this.#transmitter.queue = connection.queues[P.TX_QUEUE];
      },
      onReady: () => {
        this.#ready = this.#booted = true;
        for (const address of this.#inherited) this.receiver.refuse(address);
        this.#inherited = [];
        this.onReady?.();
      },
      onStop: () => this.#ready = false,
      onReset: () => this.#forgetDriver(),
      onClose: () => {
        this.receiver.queue = this.#transmitter.queue = undefined;
        this.#inherited = [];
        this.#forgetDriver();
      },
      saveState: () => this.#saveState(),
      loadState: (bytes) => this.#loadState(bytes),
    };
  }

  /** Changes nothing, because the guest may carry on here. */
  #saveState(): Uint8Array {
    const connections = [...this.#inherited, ...this.receiver.refusals, ...this.flows.all()];
    return encodeState({ cid: this.cid, nextHostPort: this.#nextHostPort % FIRST_HOST_PORT, connections });
  }

  #loadState(bytes: Uint8Array): void {
    const { cid, nextHostPort, connections } = decodeState(bytes);
    if (cid !== this.cid) {
      throw new RangeError(`Cannot load the vsock state of CID ${cid}: this back end serves CID ${this.cid}`);
    }
    this.#forgetDriver();
    this.#nextHostPort = Math.max(this.#nextHostPort, nextHostPort);
    this.#inherited = connections;
  }

  #forgetDriver(): void {
    this.#booted = this.#ready;
    for (const flow of this.flows.all()) flow.detach();
    this.receiver.forgetRefusals();
  }

  /** Starts on a guest's request. Returns `false` if it must be refused. */
  open(address: FlowAddress, request: P.Header): boolean {
    const { peerCid, peerPort } = address;
    const sibling = this.#options.findSibling(peerCid);
    const refusal = (sibling?.slowReaders ?? this.destinations).refusal(peerCid, peerPort)
      ?? this.#makeRoomForConnection();
    if (refusal) {
      this.report(refusal);
      return false;
    }
    if (sibling) return sibling.#booted && SiblingFlow.open(this, sibling, address, request);
    const dialer = this.#options.findDialer(address);
    if (!dialer) return false;
    const flow = new HostFlow(this, address, this.opened);
    flow.noteCredit(request);
    flow.dial(dialer);
    return true;
  }

  /** Returns an error if there is none to be had. */
  #makeRoomForConnection(): Error | undefined {
    if (this.opened.exhausted) this.destinations.reclaimConnection();
    if (!this.opened.exhausted) return undefined;
    return new GuestError(`Cannot open a connection: the guest has ${this.opened.limit} already`);
  }

  /** Takes over `endpoint` and asks the guest to accept it. The endpoint is closed if that fails. */
  connect(endpoint: Endpoint, guestPort: number, type: number): void {
    if (!this.#booted || this.accepted.exhausted) return endpoint.close();
    let peerPort;
    do peerPort = FIRST_HOST_PORT + this.#nextHostPort++ % FIRST_HOST_PORT; while (
      this.flows.find(guestPort, P.HOST_CID, peerPort)
    );
    new HostFlow(this, { guestPort, peerCid: P.HOST_CID, peerPort, type }, this.accepted).request(endpoint);
  }

  reportReset({ guestPort, peerCid, peerPort }: FlowAddress, cause: Error): void {
    const Class = cause instanceof GuestError ? GuestError : Error;
    const name = `${this.cid}:${guestPort} to ${peerCid}:${peerPort}`;
    this.report(new Class(`The connection from ${name} is reset: ${cause.message}`, { cause }));
  }

  hold(flow: HostFlow): void {
    this.#hostFlows.add(flow);
  }

  /** Returns `false` if `flow` has been released before. */
  release(flow: HostFlow): boolean {
    const held = this.#hostFlows.delete(flow);
    if (this.#hostFlows.size === 0) this.#onDrained?.();
    return held;
  }

  /** With the driver gone for good, gives the host a while to take its last data. */
  async drain(): Promise<void> {
    if (this.#hostFlows.size === 0) return;
    const timer = setTimeout(() => {
      this.report(new Error(`Cannot deliver the last data of CID ${this.cid}: the host has not taken it in time`));
      this.close();
    }, CLOSE_TIMEOUT_MS);
    await new Promise<void>((resolve) => this.#onDrained = resolve);
    clearTimeout(timer);
  }

  /** Drops the data that still waits for the host. */
  close(): void {
    for (const flow of this.#hostFlows) flow.destroy();
  }
}
