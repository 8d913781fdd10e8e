import { type Connection, type Device, GuestError } from "../../mod.ts";
import { Destinations, type Role } from "./destinations.ts";
import type { Dialer, Endpoint } from "./endpoint.ts";
import { type FlowAddress, FlowTable } from "./flow.ts";
import { HostFlow, type HostFlowContext } from "./host_flow.ts";
import { FINAL_DRAIN_TIMEOUT_MS, Quota } from "./limits.ts";
import * as P from "./packet.ts";
import { Receiver } from "./receiver.ts";
import { decodeState, encodeState } from "./saved_state.ts";
import { SiblingFlow, type SiblingFlowContext } from "./sibling_flow.ts";
import { Transmitter } from "./transmitter.ts";

const VIRTIO_ID_VSOCK = 19;

/** Connections that the host opens get host ports from here up, far from those on which services listen. */
const FIRST_HOST_PORT = 2 ** 30;

/** The guest's driver is `absent` until it first runs, and again after a reset. A `paused` one keeps its connections. */
type DriverState = "absent" | "running" | "paused";

export interface GuestOptions {
  readonly cid: number;
  readonly bufferSize: number;
  readonly queueSize: number;
  readonly maxConnections: number;
  readonly maxBufferedBytes: number;
  findSibling(cid: number): Guest | undefined;
  /** Returns the way to connect to an address on the host, or `undefined` if nothing can listen there. */
  findDialer(address: FlowAddress): Dialer | undefined;
  /** Called each time that the guest's driver starts or resumes. */
  onRunning(): void;
  report(error: Error): void;
}

/**
 * One CID: its connections, their limits, and the device that carries them. A `Guest` outlives the front ends that
 * connect to it, because the host may not have read all of a VM's data when that VM ends.
 */
export class Guest {
  readonly cid: number;
  readonly bufferSize: number;
  readonly report: (error: Error) => void;
  /** Counts the connections that the host has opened. */
  readonly inboundQuota: Quota;
  /** Counts the connections that the guest has opened. */
  readonly #outboundQuota: Quota;
  readonly #options: GuestOptions;
  readonly #flows = new FlowTable();
  readonly #receiver: Receiver;
  readonly #transmitter: Transmitter;
  readonly #hostContext: HostFlowContext;
  readonly #siblingContext: SiblingFlowContext;
  /** Unlike `#flows`, this includes detached flows, which still have data for the host. */
  readonly #hostFlows = new Set<HostFlow>();
  #onDrained: (() => void) | undefined;
  #driver: DriverState = "absent";
  #nextHostPort = 0;
  /** The connections of a loaded state. They wait here until the driver runs, as a monitor may reset the device first. */
  #restored: readonly FlowAddress[] = [];

  constructor(options: GuestOptions) {
    const { cid, bufferSize, maxConnections, maxBufferedBytes, report } = this.#options = options;
    this.cid = cid;
    this.bufferSize = bufferSize;
    this.report = report;
    this.inboundQuota = new Quota(maxConnections);
    this.#outboundQuota = new Quota(maxConnections);

    const flows = this.#flows;
    const wakeTransmitter = () => this.#transmitter.queue?.wake();
    const receiver = this.#receiver = new Receiver(cid, report, wakeTransmitter);
    // One connection's credit must always fit, even though a backlog's buffer can be several times its content.
    const evictionBytes = Math.max(maxBufferedBytes, 8 * bufferSize);
    const limits = { maxConnections, maxBufferedBytes, evictionBytes };
    const destinations = new Destinations(limits, wakeTransmitter);
    const open = (address: FlowAddress, request: P.Header) => this.#open(address, request);
    this.#transmitter = new Transmitter({ cid, flows, receiver, destinations, open, report });

    this.#hostContext = {
      cid,
      bufferSize,
      flows,
      receiver,
      destinations,
      partialMessageQuota: new Quota(evictionBytes),
      onClosed: (flow) => this.#removeHostFlow(flow),
      report,
    };
    this.#siblingContext = {
      cid,
      flows,
      receiver,
      destinations: new Destinations(limits),
      backlogQuota: new Quota(maxBufferedBytes),
      outboundQuota: this.#outboundQuota,
      report,
    };
  }

  get running(): boolean {
    return this.#driver === "running";
  }

  createDevice(connection: Connection): Device {
    return {
      deviceId: VIRTIO_ID_VSOCK,
      features: P.VIRTIO_VSOCK_F_STREAM | P.VIRTIO_VSOCK_F_SEQPACKET | P.VIRTIO_VSOCK_F_NO_IMPLIED_STREAM,
      config: P.virtio_vsock_config.encode({ guest_cid: this.cid }),
      // The third is the event queue. QEMU keeps it to itself. Other monitors hand it over, and it stays unused.
      queues: [this.#receiver, this.#transmitter, { onAvailable() {} }],
      requiredQueues: 2,
      maxQueueSize: this.#options.queueSize,
      onQueueEnable: () => {
        this.#receiver.queue = connection.queues[P.RX_QUEUE];
        this.#transmitter.queue = connection.queues[P.TX_QUEUE];
      },
      onReady: () => {
        this.#driver = "running";
        for (const address of this.#restored) this.#receiver.queueReset(address);
        this.#restored = [];
        this.#options.onRunning();
      },
      onStop: () => {
        if (this.#driver === "running") this.#driver = "paused";
      },
      onReset: () => this.#forgetDriver(),
      onClose: () => {
        this.#receiver.queue = this.#transmitter.queue = undefined;
        this.#restored = [];
        this.#forgetDriver();
      },
      saveState: () => this.#saveState(),
      loadState: (bytes) => this.#loadState(bytes),
    };
  }

  /** Saving changes nothing, because the guest may go on running here after a snapshot. */
  #saveState(): Uint8Array {
    const connections = [...this.#restored, ...this.#receiver.pendingResets, ...this.#flows.all()];
    return encodeState({ cid: this.cid, nextHostPort: this.#nextHostPort % FIRST_HOST_PORT, connections });
  }

  #loadState(bytes: Uint8Array): void {
    const { cid, nextHostPort, connections } = decodeState(bytes);
    if (cid !== this.cid) {
      throw new RangeError(`Cannot load the vsock state of CID ${cid}: this back end serves CID ${this.cid}`);
    }
    this.#forgetDriver();
    this.#nextHostPort = Math.max(this.#nextHostPort, nextHostPort);
    this.#restored = connections;
  }

  #forgetDriver(): void {
    // A reset can also come while the queues run. Then the new driver is there already.
    if (this.#driver === "paused") this.#driver = "absent";
    for (const flow of this.#flows.all()) flow.detach();
    this.#receiver.dropPendingResets();
  }

  /** Starts the connection that the guest's REQUEST asks for. Returns `false` if it must be refused. */
  #open(address: FlowAddress, request: P.Header): boolean {
    const { peerCid, peerPort } = address;
    const sibling = this.#options.findSibling(peerCid);
    const dialer = sibling ? undefined : this.#options.findDialer(address);
    // This comes first, so that no connection is evicted for one that cannot be made.
    if (sibling ? sibling.#driver === "absent" : !dialer) return false;
    const { destinations } = sibling ? sibling.#siblingContext : this.#hostContext;
    const refusal = destinations.refusal(peerCid, peerPort) ?? this.#makeRoomForConnection();
    if (refusal) {
      this.report(refusal);
      return false;
    }
    if (sibling) return SiblingFlow.open(this.#siblingContext, sibling.#siblingContext, address, request);
    const flow = this.#addHostFlow(address, "service");
    flow.updateCredit(request);
    flow.connectToHost(dialer!);
    return true;
  }

  /** Returns an error if the guest is at its limit of connections and none can be evicted. */
  #makeRoomForConnection(): Error | undefined {
    const quota = this.#outboundQuota;
    if (quota.exhausted) this.#hostContext.destinations.reclaimConnection();
    if (!quota.exhausted) return undefined;
    return new GuestError(`Cannot open a connection: the guest has ${quota.limit} already`);
  }

  /** Takes over `endpoint` and asks the guest to accept it. The endpoint is closed if that fails. */
  connect(endpoint: Endpoint, guestPort: number, type: number): void {
    if (this.#driver === "absent" || this.inboundQuota.exhausted) return endpoint.close();
    const address = { guestPort, peerCid: P.HOST_CID, peerPort: this.#allocateHostPort(guestPort), type };
    this.#addHostFlow(address, "clients").connectToGuest(endpoint);
  }

  #allocateHostPort(guestPort: number): number {
    while (true) {
      const port = FIRST_HOST_PORT + this.#nextHostPort++ % FIRST_HOST_PORT;
      if (!this.#flows.find(guestPort, P.HOST_CID, port)) return port;
    }
  }

  #quotaFor(hostRole: Role): Quota {
    return hostRole === "service" ? this.#outboundQuota : this.inboundQuota;
  }

  #addHostFlow(address: FlowAddress, hostRole: Role): HostFlow {
    const flow = new HostFlow(this.#hostContext, address, hostRole);
    this.#quotaFor(hostRole).charge(1);
    this.#hostFlows.add(flow);
    return flow;
  }

  #removeHostFlow(flow: HostFlow): void {
    this.#quotaFor(flow.hostRole).charge(-1);
    this.#hostFlows.delete(flow);
    if (this.#hostFlows.size === 0) this.#onDrained?.();
  }

  /** Gives the host a limited time to read the guest's last data. It is called once the last front end has left. */
  async drain(): Promise<void> {
    if (this.#hostFlows.size === 0) return;
    const timer = setTimeout(() => {
      this.report(new Error(`Cannot deliver the last data of CID ${this.cid}: the host has not taken it in time`));
      this.close();
    }, FINAL_DRAIN_TIMEOUT_MS);
    await new Promise<void>((resolve) => this.#onDrained = resolve);
    clearTimeout(timer);
  }

  /** Closes all connections to the host, and discards the data that still waits in them. */
  close(): void {
    for (const flow of this.#hostFlows) flow.destroy();
  }
}
