/** VNC: the RFB protocol on a Unix or TCP socket. */
import { checkRange, type Fd, listen, type ListenAddress, Readiness, type Watch, watch } from "../../../mod.ts";
import { VIRTIO_GPU_MAX_SCANOUTS } from "../protocol.ts";
import { checkConsoleOptions, type ConsoleOptions, type ConsoleServer } from "./options.ts";
import { RfbServer, type RfbTransport } from "./rfb/server.ts";

/** How much of one viewer's input is handled before the guest and the other viewers get a turn. */
const READ_BYTES = 1024;

/** Options of {@link serveVnc}. A TCP port needs `password` or `allowNoPassword`. */
export interface VncOptions extends ConsoleOptions, ListenAddress {
  /** What viewers must know, of up to 8 bytes. VNC encrypts neither the picture nor the keys. */
  password?: string;
  /**
   * Let in everyone who can reach the TCP port.
   * @default false
   */
  allowNoPassword?: boolean;
  /**
   * The monitor to show.
   * @default 0
   */
  scanout?: number;
}

/** A running VNC server. */
export interface VncServer extends ConsoleServer {
  /** Where it listens: the socket's path, or `HOST:PORT`. */
  readonly address: string;
}

/**
 * Shows one monitor to VNC clients. Throws if an option is wrong or the socket cannot be set up.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { serveGpu } from "@vhostkit/vhostkit/gpu";
 * import { serveVnc } from "@vhostkit/vhostkit/gpu/console";
 *
 * await using gpu = serveGpu({ socketPath: `/tmp/${crypto.randomUUID()}.sock` });
 * await using vnc = serveVnc({ screen: gpu.screen, port: 0, password: "sesame" });
 * assert.match(vnc.address, /^127\.0\.0\.1:\d+$/);
 * ```
 */
export function serveVnc(options: VncOptions): VncServer {
  checkConsoleOptions("serve VNC", options);
  const scanout = checkRange("scanout", options.scanout ?? 0, 0, VIRTIO_GPU_MAX_SCANOUTS - 1);
  if (options.port !== undefined && options.password === undefined && options.allowNoPassword !== true) {
    throw new TypeError("Cannot serve VNC: a TCP port needs a password, or allowNoPassword");
  }
  const rfb = new RfbServer(options);
  const onClient = (fd: Fd, peer: string) => new ViewerSocket(fd, peer, (socket) => rfb.accept(socket, scanout));
  const listening = listen(options, onClient, options.onError);
  function shutdown(): Promise<void> {
    listening[Symbol.dispose]();
    rfb[Symbol.dispose]();
    return Promise.resolve();
  }
  return { address: listening.address, shutdown, [Symbol.asyncDispose]: shutdown };
}

class ViewerSocket implements RfbTransport {
  readonly name: string;
  readonly #fd: Fd;
  readonly #watch: Watch;
  readonly #connection: ReturnType<RfbServer["accept"]>;
  readonly #received = new Uint8Array(READ_BYTES);
  /** Resumes the send that waits for room in the socket. */
  #resume: (() => void) | undefined;

  constructor(fd: Fd, name: string, accept: (socket: ViewerSocket) => ReturnType<RfbServer["accept"]>) {
    this.name = name;
    this.#fd = fd;
    // A read or a write fails when the viewer has gone, which is no fault.
    this.#watch = watch(fd.raw, (ready) => this.#onReady(ready), () => this.#connection.close());
    this.#watch.want(Readiness.READABLE);
    this.#connection = accept(this);
  }

  #onReady(ready: number): void {
    if (ready & Readiness.WRITABLE) {
      this.#watch.want(Readiness.READABLE);
      this.#resume?.();
    }
    const count = ready === Readiness.WRITABLE ? undefined : this.#fd.read(this.#received);
    if (count === 0) this.#connection.close();
    else if (count) this.#connection.receive(this.#received.subarray(0, count));
  }

  async send(bytes: Uint8Array): Promise<void> {
    try {
      while ((bytes = bytes.subarray(this.#fd.write(bytes) ?? 0)).length > 0) {
        this.#watch.want(Readiness.READABLE | Readiness.WRITABLE);
        await new Promise<void>((resolve) => this.#resume = resolve);
      }
    } catch {
      this.#connection.close();
    }
  }

  close(): void {
    this.#watch[Symbol.dispose]();
    this.#fd.close();
    this.#resume?.();
  }
}
