/**
 * The back end's side of the display socket.
 *
 *     ready    → batching   `batch` has started. Small messages are collected instead of sent.
 *     batching → ready      `batch` has ended.
 *     ready, batching → full   The socket has not taken all of a write. Further messages wait in the outbox.
 *     full     → ready      The display has read enough for the outbox to empty.
 *     any      → closed     Either side has closed the socket, or the display has broken the protocol.
 */
import { AF_UNIX, SO_DOMAIN, SO_SNDBUF } from "../../ffi/libc/socket.ts";
import {
  checkRange,
  checkType,
  errorReporter,
  Fd,
  getSocketOption,
  guarded,
  ProtocolError,
  Readiness,
  setSocketOption,
  SystemError,
  type Watch,
  watch,
} from "../../mod.ts";
import { BYTES_PER_PIXEL } from "./bitmap.ts";
import { DisplayInbox } from "./display_inbox.ts";
import { DisplayOutbox, MESSAGES_PER_WRITE, release, type Rows } from "./display_outbox.ts";
import * as D from "./display_protocol.ts";
import * as P from "./protocol.ts";
import { isEmpty, type Rect, type Size } from "./rect.ts";

type State = "ready" | "batching" | "full" | "closed";

const SUPPORTED_FEATURES = D.VHOST_USER_GPU_PROTOCOL_F_EDID | D.VHOST_USER_GPU_PROTOCOL_F_DMABUF2;
/** The most messages that wait to be sent, and the most that wait for their replies. */
const MAX_WAITING = 1024;
/** Linux grants no more than `net.core.wmem_max`. */
const SEND_BUFFER_BYTES = 2 ** 20;
/** A message with more pixels than this is sent at once, even in a batch. */
const SMALL_MESSAGE_BYTES = 2 ** 16;

/** Options of a {@link DisplayChannel}. */
export interface DisplayChannelOptions {
  /** Called when the channel has closed because the display broke the protocol. A display that just leaves is no error. */
  onError?(error: Error): void;
  /** Gets each message as a line of text. The wording may change. */
  onTrace?(line: string): void;
}

/** The position and size that a display prefers for one scanout. */
export interface DisplayMode extends Rect {
  /** Whether a monitor is plugged in. */
  readonly enabled: boolean;
}

/** A mouse pointer's picture. */
export interface CursorImage {
  /** 64 rows of 64 pixels, each as blue, green, red and alpha. */
  readonly pixels: Uint8Array;
  /** The column of the hot spot, which is the pixel that the pointer points with. */
  readonly hotX: number;
  /** The row of the hot spot. */
  readonly hotY: number;
}

/** A picture in a graphics card's memory. */
export interface Dmabuf extends Size {
  /** Its file descriptor. The channel sends a duplicate, so the caller still has to close this one. */
  readonly fd: number;
  /** The bytes from one row to the next. */
  readonly stride: number;
  /** Its DRM format. */
  readonly fourcc: number;
  /** Its DRM format modifier, which is left out for a display that does not know of them. */
  readonly modifier?: bigint;
  /** The flags of the virtio resource: 1 for `VIRTIO_GPU_RESOURCE_FLAG_Y_0_TOP`. */
  readonly flags?: number;
}

/**
 * The socket that comes with GPU_SET_SOCKET, on which a GPU device shows its pictures. No method waits for the display.
 * Messages go out in the order of the calls. Once either side has closed the channel they are dropped, and each query
 * resolves with `undefined`. A method throws if 1,024 messages are waiting: see {@link DisplayChannel.busy}.
 */
export class DisplayChannel implements Disposable {
  readonly #socket: Fd;
  readonly #watch: Watch;
  readonly #outbox: DisplayOutbox;
  readonly #inbox: DisplayInbox;
  readonly #report: (error: unknown) => void;
  readonly #trace: ((line: string) => void) | undefined;
  /** The protocol features that both sides support. */
  readonly #features: Promise<bigint>;
  /** One bit for each scanout that has had no pixels since {@link setScanout}. */
  #newScanouts = 0;
  #state: State = "ready";
  #drained: PromiseWithResolvers<void> | undefined;

  /** Takes over `socket`, and starts to negotiate. Throws if it is not a Unix socket. */
  constructor(socket: Fd, options: DisplayChannelOptions = {}) {
    checkType("open a display channel", "socket", socket, typeof socket?.raw === "number", "an Fd");
    using stack = new DisposableStack();
    this.#socket = stack.use(socket);
    if (getSocketOption(socket.raw, SO_DOMAIN) !== AF_UNIX) throw new ProtocolError("it is not a Unix socket");
    socket.setNonblocking();
    setSocketOption(socket.raw, SO_SNDBUF, SEND_BUFFER_BYTES);
    this.#report = errorReporter(options.onError);
    this.#trace = options.onTrace && guarded((line) => options.onTrace?.(line), this.#report);
    this.#outbox = new DisplayOutbox(socket);
    this.#inbox = new DisplayInbox(socket, (name, size) => this.#trace?.(`<- ${name} reply (${size} bytes)`));
    this.#watch = watch(socket.raw, (ready) => this.#onReady(ready), (error) => this.#fail(error));
    stack.move();
    this.#features = this.#ask(D.VHOST_USER_GPU_GET_PROTOCOL_FEATURES, {}).then((reply) => {
      const features = (reply?.features ?? 0n) & SUPPORTED_FEATURES;
      this.#enqueue(D.VHOST_USER_GPU_SET_PROTOCOL_FEATURES, { features });
      return features;
    });
  }

  /** Whether either side has closed the channel. */
  get closed(): boolean {
    return this.#state === "closed";
  }

  /** Whether a message waits for the display to read. A device should then collect its changes until {@link drained}. */
  get busy(): boolean {
    return this.#state === "full";
  }

  /** Resolves when the channel is no longer busy. */
  drained(): Promise<void> {
    return this.busy ? (this.#drained ??= Promise.withResolvers()).promise : Promise.resolve();
  }

  /**
   * Runs `work`, and sends its small messages with shared system calls. When this returns, their pixels have been read,
   * unless the channel is {@link busy}.
   */
  batch(work: () => void): void {
    if (this.#state === "ready") this.#state = "batching";
    try {
      work();
    } finally {
      if (this.#state === "batching") {
        this.#state = "ready";
        if (this.#outbox.length > 0) this.#flush();
      }
    }
  }

  /** The mode that the display prefers for each of the 16 scanouts. */
  async getDisplayInfo(): Promise<DisplayMode[] | undefined> {
    const reply = await this.#ask(D.VHOST_USER_GPU_GET_DISPLAY_INFO, {});
    return reply?.body.pmodes.map(({ r, enabled }) => ({ ...r, enabled: enabled !== 0 }));
  }

  /** A scanout's EDID, or `undefined` if the display has none for it. */
  async getEdid(scanout: number): Promise<Uint8Array | undefined> {
    if (!(await this.#features & D.VHOST_USER_GPU_PROTOCOL_F_EDID)) return undefined;
    // QEMU never replies for a scanout that it lacks. Its reply to a second query shows that it has skipped the first.
    const [reply] = await Promise.all([
      this.#ask(D.VHOST_USER_GPU_GET_EDID, { scanout_id: checkScanout(scanout) }),
      this.#ask(D.VHOST_USER_GPU_GET_DISPLAY_INFO, {}),
    ]);
    return reply?.hdr.type === P.VIRTIO_GPU_RESP_OK_EDID ? reply.body.edid.subarray(0, reply.body.size) : undefined;
  }

  /** Gives a scanout a size, or turns it off. This must come before its first {@link update}. */
  setScanout(scanout: number, size: Size | undefined): void {
    const fields = { scanout_id: checkScanout(scanout), width: size?.width, height: size?.height };
    this.#send(D.VHOST_USER_GPU_SCANOUT, fields);
    this.#newScanouts |= 1 << scanout;
  }

  /**
   * Shows new pixels in a part of a scanout. They are not copied, so leave them alone while the channel is busy.
   * The first update after {@link setScanout} is followed by one that repeats its first pixel, for QEMU's GL window.
   *
   * @param pixels Each as blue, green, red and an unused byte.
   * @param stride The bytes from one row to the next.
   * @param start Where in `pixels` the first one is.
   */
  update(
    scanout: number,
    rect: Rect,
    pixels: Uint8Array,
    stride: number = rect.width * BYTES_PER_PIXEL,
    start = 0,
  ): void {
    if (isEmpty(rect)) return;
    checkType("send pixels", "pixels", pixels, ArrayBuffer.isView(pixels), "a Uint8Array");
    const { x, y, width, height } = rect;
    const length = checkRange("width", width, 1, 2 ** 29) * BYTES_PER_PIXEL;
    checkRange("height", height, 1, Math.floor(2 ** 31 / length));
    const end = checkRange("start", start, 0, 2 ** 32) + (height - 1) * checkRange("stride", stride, length, 2 ** 32);
    if (end + length > pixels.length) {
      throw new RangeError(`Cannot send ${width}x${height} pixels: ${pixels.length} bytes are too few`);
    }
    const rows = { bytes: pixels, start, stride, length, count: height };
    this.#send(D.VHOST_USER_GPU_UPDATE, { scanout_id: checkScanout(scanout), x, y, width, height }, rows);
    if (!(this.#newScanouts & 1 << scanout)) return;
    // At the first update QEMU only switches to the scanout's new surface. Its GL window is not redrawn until the next.
    this.#newScanouts &= ~(1 << scanout);
    const pixel = { ...rows, length: BYTES_PER_PIXEL, count: 1 };
    this.#enqueue(D.VHOST_USER_GPU_UPDATE, { scanout_id: scanout, x, y, width: 1, height: 1 }, pixel);
  }

  /** Shows the cursor at a position. If `image` is given, a copy of it becomes the cursor's picture. */
  showCursor(scanout: number, x: number, y: number, image?: CursorImage): void {
    const pos = { scanout_id: checkScanout(scanout), x, y };
    if (!image) return this.#send(D.VHOST_USER_GPU_CURSOR_POS, pos);
    const length = P.CURSOR_SIZE ** 2 * BYTES_PER_PIXEL;
    if (image.pixels.length !== length) {
      throw new RangeError(`Cannot send a cursor of ${image.pixels.length} bytes: it must have ${length}`);
    }
    const bytes = new Uint8Array(image.pixels);
    const rows = { bytes, start: 0, stride: length, length, count: 1, owned: bytes.buffer };
    this.#send(D.VHOST_USER_GPU_CURSOR_UPDATE, { pos, hot_x: image.hotX, hot_y: image.hotY }, rows);
  }

  /** Hides the cursor. */
  hideCursor(scanout: number, x = 0, y = 0): void {
    this.#send(D.VHOST_USER_GPU_CURSOR_POS_HIDE, { scanout_id: checkScanout(scanout), x, y });
  }

  /**
   * Shows a rectangle of a DMABUF on a scanout, or turns the scanout off. The message waits for the negotiation of
   * features, so await this before the next call.
   */
  async setDmabufScanout(scanout: number, source: { dmabuf: Dmabuf; rect: Rect } | undefined): Promise<void> {
    const scanout_id = checkScanout(scanout);
    if (!source) return this.#send(D.VHOST_USER_GPU_DMABUF_SCANOUT, { scanout_id });
    const { dmabuf, dmabuf: { modifier }, rect: { x, y, width, height } } = source;
    using copy = Fd.duplicate(dmabuf.fd);
    const dmabuf_scanout = {
      ...{ scanout_id, x, y, width, height },
      fd_width: dmabuf.width,
      fd_height: dmabuf.height,
      fd_stride: dmabuf.stride,
      fd_flags: dmabuf.flags,
      fd_drm_fourcc: dmabuf.fourcc,
    };
    const features = await this.#features;
    this.#checkRoom();
    if (features & D.VHOST_USER_GPU_PROTOCOL_F_DMABUF2 && modifier !== undefined) {
      const fields = { dmabuf_scanout, modifier: BigInt.asUintN(64, modifier) };
      this.#enqueue(D.VHOST_USER_GPU_DMABUF_SCANOUT2, fields, undefined, new Fd(copy.release()));
    } else {
      this.#enqueue(D.VHOST_USER_GPU_DMABUF_SCANOUT, dmabuf_scanout, undefined, new Fd(copy.release()));
    }
  }

  /** Shows a change to a scanout's DMABUF. Resolves when the display is done with it. */
  async updateDmabuf(scanout: number, { x, y, width, height }: Rect): Promise<void> {
    await this.#ask(D.VHOST_USER_GPU_DMABUF_UPDATE, { scanout_id: checkScanout(scanout), x, y, width, height });
  }

  #ask<Payload, Reply>(type: D.QueryType<Payload, Reply>, fields: NoInfer<Payload>): Promise<Reply | undefined> {
    if (this.closed) return Promise.resolve(undefined);
    this.#checkRoom();
    const reply = this.#inbox.expect(type);
    this.#enqueue(type, fields);
    return reply;
  }

  #send<Payload>(type: D.MessageType<Payload>, fields: NoInfer<Payload>, rows?: Rows): void {
    this.#checkRoom();
    this.#enqueue(type, fields, rows);
  }

  #checkRoom(): void {
    if (Math.max(this.#outbox.length, this.#inbox.length) < MAX_WAITING) return;
    throw new RangeError(`Cannot send to the display: ${MAX_WAITING} messages are waiting for it`);
  }

  #enqueue<Payload>(type: D.MessageType<Payload>, fields: NoInfer<Payload>, rows?: Rows, fd?: Fd): void {
    const message = { type, fields, rows, fd };
    if (this.closed) return release(message);
    this.#outbox.add(message);
    this.#trace?.(`-> ${describe(type, fields)}`);
    const fitsBatch = (!rows || rows.length * rows.count <= SMALL_MESSAGE_BYTES)
      && this.#outbox.length < MESSAGES_PER_WRITE;
    if (this.#state === "ready" || (this.#state === "batching" && !fitsBatch)) this.#flush();
  }

  #flush(): void {
    try {
      this.#outbox.send();
      if (this.#outbox.length > 0) this.#state = "full";
      else if (this.#state === "full") this.#enter("ready");
      this.#watch.want(Readiness.READABLE | (this.busy ? Readiness.WRITABLE : 0));
    } catch (error) {
      this.#fail(error);
    }
  }

  /** The channel is not busy in either of these states, so this also resolves {@link drained}. */
  #enter(state: "ready" | "closed"): void {
    this.#state = state;
    this.#drained?.resolve();
    this.#drained = undefined;
  }

  #onReady(ready: number): void {
    if (ready & (Readiness.READABLE | Readiness.HANGUP) && !this.#inbox.receive()) this[Symbol.dispose]();
    if (ready & Readiness.WRITABLE && !this.closed) this.#flush();
  }

  #fail(error: unknown): void {
    this[Symbol.dispose]();
    if (!SystemError.is(error, "EPIPE", "ECONNRESET")) this.#report(error);
  }

  /** Closes the socket, and drops what has not been sent. */
  [Symbol.dispose](): void {
    this.#watch[Symbol.dispose]();
    this.#socket.close();
    this.#outbox[Symbol.dispose]();
    this.#inbox[Symbol.dispose]();
    this.#enter("closed");
  }
}

/** A message's name and the 32-bit words of its fields, for a trace. */
function describe<Payload>({ name, payload }: D.MessageType<Payload>, fields: Payload): string {
  const view = new DataView(new ArrayBuffer(payload.size));
  payload.write(view, 0, fields);
  return [name, ...new Uint32Array(view.buffer)].join(" ");
}

function checkScanout(scanout: number): number {
  return checkRange("scanout", scanout, 0, P.VIRTIO_GPU_MAX_SCANOUTS - 1);
}
