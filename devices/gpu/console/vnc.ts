/** VNC: the RFB protocol on a Unix or TCP socket. */
import { checkRange, type Fd, listen, type ListenAddress } from "../../../mod.ts";
import { VIRTIO_GPU_MAX_SCANOUTS } from "../protocol.ts";
import { checkConsoleOptions, type ConsoleOptions, type ConsoleServer } from "./options.ts";
import { RfbServer } from "./rfb/server.ts";
import { Socket } from "./socket.ts";

/** How much of one viewer's input is handled before the guest and the other viewers get a turn. */
const READ_BYTES = 4096;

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
  const onClient = (fd: Fd, peer: string) => serveClient(rfb, new Socket(fd), peer, scanout);
  const listening = listen(options, onClient, options.onError);
  function shutdown(): Promise<void> {
    listening[Symbol.dispose]();
    rfb[Symbol.dispose]();
    return Promise.resolve();
  }
  return { address: listening.address, shutdown, [Symbol.asyncDispose]: shutdown };
}

async function serveClient(rfb: RfbServer, socket: Socket, name: string, scanout: number): Promise<void> {
  const connection = rfb.accept({ name, send: (bytes) => socket.write(bytes), close: () => socket.close() }, scanout);
  const received = new Uint8Array(READ_BYTES);
  for (let count; (count = await socket.read(received)) > 0;) connection.receive(received.subarray(0, count));
  connection.close();
}
