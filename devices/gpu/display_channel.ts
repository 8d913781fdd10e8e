/** The back end's side of the vhost-user-gpu protocol (QEMU's docs/interop/vhost-user-gpu.rst). */
import { AF_UNIX, SO_DOMAIN, SO_SNDBUF } from "../../ffi/libc/socket.ts";
import {
  checkRange,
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
import { DisplayOutbox, HEADER_SIZE, MESSAGES_PER_WRITE, type Rows } from "./display_outbox.ts";
import * as P from "./protocol.ts";
import { isEmpty, type Rect, type Size } from "./rect.ts";

const GET_PROTOCOL_FEATURES = 1;
const SET_PROTOCOL_FEATURES = 2;
const GET_DISPLAY_INFO = 3;
const CURSOR_POS = 4;
const CURSOR_POS_HIDE = 5;
const CURSOR_UPDATE = 6;
const SCANOUT = 7;
const UPDATE = 8;
const DMABUF_SCANOUT = 9;
const DMABUF_UPDATE = 10;
const GET_EDID = 11;
const DMABUF_SCANOUT2 = 12;
const NAMES = `GET_PROTOCOL_FEATURES SET_PROTOCOL_FEATURES GET_DISPLAY_INFO CURSOR_POS CURSOR_POS_HIDE CURSOR_UPDATE
  SCANOUT UPDATE DMABUF_SCANOUT DMABUF_UPDATE GET_EDID DMABUF_SCANOUT2`.split(/\s+/);

const VHOST_USER_GPU_MSG_FLAG_REPLY = 4;
const VHOST_USER_GPU_PROTOCOL_F_EDID = 1;
const VHOST_USER_GPU_PROTOCOL_F_DMABUF2 = 2;

const EDID_OFFSET = P.HEADER_SIZE + 8;
const REPLY_SIZES = new Map([
  [GET_PROTOCOL_FEATURES, 8],
  [GET_DISPLAY_INFO, P.HEADER_SIZE + 4 * P.MODE_WORDS * P.VIRTIO_GPU_MAX_SCANOUTS],
  [DMABUF_UPDATE, 0],
  [GET_EDID, EDID_OFFSET + P.MAX_EDID_BYTES],
]);

/** The most messages that wait to be sent, and the most that wait for their replies. */
const MAX_WAITING = 1024;
/** Linux grants no more than `net.core.wmem_max`. */
const SEND_BUFFER_BYTES = 2 ** 20;
const SMALL_MESSAGE_BYTES = 2 ** 16;

/** Options of a {@link DisplayChannel}. */
export interface DisplayChannelOptions {
  /** The display broke the protocol, and the channel has closed. A display that just leaves is no error. */
  onError?(error: Error): void;
  /** Gets each message as a line of text. The wording may change. */
  onTrace?(line: string): void;
}

/** What a display would like one scanout to be. */
export interface DisplayMode extends Rect {
  /** Whether a monitor is plugged in. */
  readonly enabled: boolean;
}

/** A mouse pointer's picture. */
export interface CursorImage {
  /** 64 rows of 64 pixels, each as blue, green, red and alpha. */
  readonly pixels: Uint8Array;
  /** The column that points. */
  readonly hotX: number;
  /** The row that points. */
  readonly hotY: number;
}

/** A picture in a graphics card's memory. */
export interface Dmabuf extends Size {
  /** Its file, which stays the caller's. */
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
 * Messages go out in the order of the calls. Once either side has closed the channel they are dropped, and each question
 * resolves with `undefined`. A method throws if 1,024 messages are waiting: see {@link DisplayChannel.busy}.
 */
export class DisplayChannel implements Disposable {
  readonly #socket: Fd;
  readonly #watch: Watch;
  readonly #outbox: DisplayOutbox;
  readonly #options: DisplayChannelOptions;
  readonly #reply = new Uint8Array(HEADER_SIZE + Math.max(...REPLY_SIZES.values()));
  #received = 0;
  /** The socket had no room for all that was to be sent. */
  #blocked = false;
  #batching = false;
  readonly #questions: { request: number; answer(payload: DataView | undefined): void }[] = [];
  #drained: PromiseWithResolvers<void> | undefined;
  readonly #features: Promise<number>;

  /** Takes over `socket`, and starts to negotiate. Throws if it is not a Unix socket. */
  constructor(socket: Fd, options: DisplayChannelOptions = {}) {
    using stack = new DisposableStack();
    this.#socket = stack.use(socket);
    if (getSocketOption(socket.raw, SO_DOMAIN) !== AF_UNIX) throw new ProtocolError("it is not a Unix socket");
    socket.setNonblocking();
    setSocketOption(socket.raw, SO_SNDBUF, SEND_BUFFER_BYTES);
    this.#options = options;
    this.#outbox = new DisplayOutbox(socket);
    this.#watch = watch(socket.raw, (ready) => this.#onReady(ready), (error) => this.#fail(error));
    stack.move();
    this.#features = this.#ask(GET_PROTOCOL_FEATURES).then((reply) => {
      const known = VHOST_USER_GPU_PROTOCOL_F_EDID | VHOST_USER_GPU_PROTOCOL_F_DMABUF2;
      const features = (reply?.getUint32(0, true) ?? 0) & known;
      this.#post(SET_PROTOCOL_FEATURES, [features, 0]);
      return features;
    });
  }

  /** Whether either side has closed the channel. */
  get closed(): boolean {
    return this.#socket.raw < 0;
  }

  /** Whether a message waits for the display to read. A device should then collect its changes until {@link drained}. */
  get busy(): boolean {
    return this.#blocked;
  }

  /** Resolves when the channel is no longer busy. */
  drained(): Promise<void> {
    return this.busy ? (this.#drained ??= Promise.withResolvers()).promise : Promise.resolve();
  }

  /** Runs `work`, whose small messages then share system calls. Their pixels are read by the time that this returns, unless busy. */
  batch(work: () => void): void {
    this.#batching = true;
    try {
      work();
    } finally {
      this.#batching = false;
      if (!this.#blocked && this.#outbox.length > 0) this.#flush();
    }
  }

  /** The wishes of the display for each of 16 scanouts. */
  async getDisplayInfo(): Promise<DisplayMode[] | undefined> {
    const reply = await this.#ask(GET_DISPLAY_INFO);
    return reply && Array.from({ length: P.VIRTIO_GPU_MAX_SCANOUTS }, (_, scanout) => {
      const word = (i: number) => reply.getUint32(P.HEADER_SIZE + 4 * (P.MODE_WORDS * scanout + i), true);
      return { x: word(0), y: word(1), width: word(2), height: word(3), enabled: word(4) !== 0 };
    });
  }

  /** A scanout's EDID, or `undefined` if the display has none for it. */
  async getEdid(scanout: number): Promise<Uint8Array | undefined> {
    if (!(await this.#features & VHOST_USER_GPU_PROTOCOL_F_EDID)) return undefined;
    // QEMU ignores the question for a scanout that it lacks. Its answer to the next one shows that it has.
    const [reply] = await Promise.all([this.#ask(GET_EDID, [checkScanout(scanout)]), this.#ask(GET_DISPLAY_INFO)]);
    if (reply?.getUint32(0, true) !== P.VIRTIO_GPU_RESP_OK_EDID) return undefined;
    return new Uint8Array(reply.buffer, EDID_OFFSET, Math.min(reply.getUint32(P.HEADER_SIZE, true), P.MAX_EDID_BYTES));
  }

  /** Gives a scanout a size, or turns it off. This must come before its first {@link update}. */
  setScanout(scanout: number, size: Size | undefined): void {
    this.#send(SCANOUT, [checkScanout(scanout), size?.width ?? 0, size?.height ?? 0]);
  }

  /**
   * Shows new pixels in a part of a scanout. They are not copied, so leave them alone while the channel is busy.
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
    const { x, y, width, height } = rect;
    const length = checkRange("width", width, 1, 2 ** 29) * BYTES_PER_PIXEL;
    checkRange("height", height, 1, Math.floor(2 ** 31 / length));
    const end = checkRange("start", start, 0, 2 ** 32) + (height - 1) * checkRange("stride", stride, length, 2 ** 32);
    if (end + length > pixels.length) {
      throw new RangeError(`Cannot send ${width}x${height} pixels: ${pixels.length} bytes are too few`);
    }
    const rows = { bytes: pixels, start, stride, length, count: height };
    this.#send(UPDATE, [checkScanout(scanout), x, y, width, height], rows);
  }

  /** Shows the cursor at a place, with a new picture if there is one. That is copied. */
  showCursor(scanout: number, x: number, y: number, image?: CursorImage): void {
    if (!image) return this.#send(CURSOR_POS, [checkScanout(scanout), x, y]);
    const length = P.CURSOR_SIZE ** 2 * BYTES_PER_PIXEL;
    if (image.pixels.length !== length) {
      throw new RangeError(`Cannot send a cursor of ${image.pixels.length} bytes: it must have ${length}`);
    }
    const rows = { bytes: new Uint8Array(image.pixels), start: 0, stride: length, length, count: 1 };
    this.#send(CURSOR_UPDATE, [checkScanout(scanout), x, y, image.hotX, image.hotY], rows);
  }

  /** Hides the cursor. */
  hideCursor(scanout: number, x = 0, y = 0): void {
    this.#send(CURSOR_POS_HIDE, [checkScanout(scanout), x, y]);
  }

  /** Has a scanout show a part of a DMABUF, or none. It waits for the negotiation, so await it before the next call. */
  async setDmabufScanout(scanout: number, source: { dmabuf: Dmabuf; rect: Rect } | undefined): Promise<void> {
    checkScanout(scanout);
    if (!source) return this.#send(DMABUF_SCANOUT, [scanout, ...new Array<number>(9).fill(0)]);
    const { dmabuf: { fd, stride, flags = 0, fourcc, modifier, ...size }, rect: { x, y, width, height } } = source;
    using copy = Fd.duplicate(fd);
    const fields = [scanout, x, y, width, height, size.width, size.height, stride, flags, fourcc];
    const modern = await this.#features & VHOST_USER_GPU_PROTOCOL_F_DMABUF2 && modifier !== undefined;
    if (modern) fields.push(Number(modifier & 0xffffffffn), Number(modifier >> 32n));
    this.#checkRoom();
    this.#post(modern ? DMABUF_SCANOUT2 : DMABUF_SCANOUT, fields, undefined, new Fd(copy.release()));
  }

  /** Shows a change to a scanout's DMABUF. Resolves when the display is done with it. */
  async updateDmabuf(scanout: number, { x, y, width, height }: Rect): Promise<void> {
    await this.#ask(DMABUF_UPDATE, [checkScanout(scanout), x, y, width, height]);
  }

  #ask(request: number, fields: readonly number[] = []): Promise<DataView | undefined> {
    return new Promise((answer) => {
      if (this.closed) return answer(undefined);
      this.#checkRoom();
      this.#questions.push({ request, answer });
      this.#post(request, fields);
    });
  }

  #send(request: number, fields: readonly number[], rows?: Rows): void {
    this.#checkRoom();
    this.#post(request, fields, rows);
  }

  #checkRoom(): void {
    if (Math.max(this.#outbox.length, this.#questions.length) < MAX_WAITING) return;
    throw new RangeError(`Cannot send to the display: ${MAX_WAITING} messages are waiting for it`);
  }

  #post(request: number, fields: readonly number[], rows?: Rows, fd?: Fd): void {
    if (this.closed) return fd?.close();
    if (this.#options.onTrace) this.#trace(`-> GPU_${[NAMES[request - 1], ...fields].join(" ")}`);
    this.#outbox.add({ request, fields, rows, fd });
    const small = !rows || rows.length * rows.count <= SMALL_MESSAGE_BYTES;
    if (!this.#blocked && !(this.#batching && small && this.#outbox.length < MESSAGES_PER_WRITE)) this.#flush();
  }

  #trace(line: string): void {
    guarded(() => this.#options.onTrace?.(line), errorReporter(this.#options.onError))();
  }

  #flush(): void {
    try {
      this.#outbox.send();
      this.#blocked = this.#outbox.length > 0;
      this.#watch.want(Readiness.READABLE | (this.busy ? Readiness.WRITABLE : 0));
    } catch (error) {
      this.#fail(error);
    }
    if (!this.busy) this.#announceDrained();
  }

  #announceDrained(): void {
    this.#drained?.resolve();
    this.#drained = undefined;
  }

  #onReady(ready: number): void {
    if (ready & (Readiness.READABLE | Readiness.HANGUP)) this.#receive();
    if (ready & Readiness.WRITABLE && !this.closed) this.#flush();
  }

  #receive(): void {
    const reply = this.#reply;
    const count = this.#socket.read(reply.subarray(this.#received));
    if (count === 0) return this[Symbol.dispose]();
    for (this.#received += count ?? 0; this.#received >= HEADER_SIZE && !this.closed;) {
      const [request, flags, size] = new Uint32Array(reply.buffer, 0, 3);
      const name = `GPU_${NAMES[request - 1] ?? request}`;
      const index = this.#questions.findIndex((question) => question.request === request);
      if (index < 0 || !(flags & VHOST_USER_GPU_MSG_FLAG_REPLY)) {
        throw new ProtocolError(`Cannot use the display: it sent ${name}, which is not a reply to anything`);
      }
      if (size !== REPLY_SIZES.get(request)) {
        throw new ProtocolError(`Cannot use the display: its reply to ${name} has ${size} bytes`);
      }
      const end = HEADER_SIZE + size;
      if (this.#received < end) return;
      // Only the reply to DMABUF_UPDATE may be overtaken. Any other that has been passed over will never come.
      const earlier = this.#questions.splice(0, index + 1);
      earlier.pop()!.answer(new DataView(reply.buffer.slice(HEADER_SIZE, end)));
      this.#questions.unshift(...earlier.filter((question) => question.request === DMABUF_UPDATE));
      for (const question of earlier) if (question.request !== DMABUF_UPDATE) question.answer(undefined);
      reply.copyWithin(0, end, this.#received);
      this.#received -= end;
      this.#trace(`<- ${name} reply (${size} bytes)`);
    }
  }

  #fail(error: unknown): void {
    this[Symbol.dispose]();
    if (!SystemError.is(error, "EPIPE", "ECONNRESET")) errorReporter(this.#options.onError)(error);
  }

  /** Closes the socket, and drops what has not been sent. */
  [Symbol.dispose](): void {
    this.#watch[Symbol.dispose]();
    this.#socket.close();
    this.#outbox[Symbol.dispose]();
    this.#blocked = false;
    for (const { answer } of this.#questions.splice(0)) answer(undefined);
    this.#announceDrained();
  }
}

function checkScanout(scanout: number): number {
  return checkRange("scanout", scanout, 0, P.VIRTIO_GPU_MAX_SCANOUTS - 1);
}
