/**
 * One client's view of one scanout, over a socket of its own (`org.qemu.Display1.Listener`). We are the server in the
 * handshake, but it is we who make the calls.
 *
 * Changes are only noted as they happen. They are sent when the listener has answered every earlier call, so a slow one
 * gets fewer and larger updates, and a stuck one gets none.
 */
import { SealedMemory } from "../../../../ffi/libc/sealed_memory.ts";
import { Bus, type BusMessage, type Typed } from "../../../../ffi/libraries/sd_bus.ts";
import { BYTES_PER_PIXEL, type Frame } from "../../bitmap.ts";
import type { CursorImage } from "../../display_channel.ts";
import { CURSOR_SIZE } from "../../protocol.ts";
import { boundingBox, type Rect, whole } from "../../rect.ts";
import type { ScreenView } from "../../screen_view.ts";
import { Connection } from "./connection.ts";
import { PROPERTIES } from "./objects.ts";

const PATH = "/org/qemu/Display1/Listener";
const LISTENER = "org.qemu.Display1.Listener";
const UNIX_MAP = "org.qemu.Display1.Listener.Unix.Map";
const PIXMAN_X8R8G8B8 = 0x20020888;

/** How long the other side of a new connection has for the handshake and its first answer. */
export const HANDSHAKE_TIMEOUT_MS = 10_000;
/** The most that a listener may send after each call. All that it has to send is a short answer. */
export const MAX_INPUT_BYTES = 16 * 1024;
/** The largest picture, which is the largest array that D-Bus allows: 4096x4096 pixels. */
export const MAX_FRAME_BYTES = 64 * 2 ** 20;

export interface ListenerEvents {
  /** The handshake is over. */
  ready(): void;
  /** The listener has gone, and not by disposal. There is no error if it just left. */
  closed(error: Error | undefined): void;
  /** The listener stays, but cannot be shown the picture. */
  cannotShow(error: Error): void;
}

const signed = (...values: number[]) => values.map((value): Typed => ["i", value]);
const unsigned = (...values: number[]) => values.map((value): Typed => ["u", value]);

export class Listener implements Disposable {
  readonly #screen: ScreenView;
  readonly #scanout: number;
  readonly #events: ListenerEvents;
  readonly #connection: Connection;
  readonly #owned = new DisposableStack();
  #takesMaps = false;
  /** The copy of the picture that a listener who takes maps reads. */
  #map: SealedMemory | undefined;
  /** What has changed since the last calls. */
  #resized = true;
  #damage: Rect | undefined;
  #cursorChanged = true;
  #sentCursorImage: CursorImage | undefined;

  /** Starts the handshake on a copy of `socket`. */
  constructor(socket: number, screen: ScreenView, scanout: number, events: ListenerEvents) {
    this.#screen = screen;
    this.#scanout = scanout;
    this.#events = events;
    const close = (error: Error | undefined) => {
      this[Symbol.dispose]();
      events.closed(error);
    };
    this.#connection = this.#owned.use(
      new Connection(Bus.accept(socket, MAX_INPUT_BYTES), {
        received(message) {
          if (message.kind !== "call") return;
          message.replyWithError("org.freedesktop.DBus.Error.UnknownObject", "Cannot call: the objects are on the bus");
        },
        idle: () => this.#sendChanges(),
        closed: close,
      }),
    );
    const late = () => close(new Error(`it has not answered within ${HANDSHAKE_TIMEOUT_MS / 1000} s`));
    const timer = this.#owned.adopt(setTimeout(late, HANDSHAKE_TIMEOUT_MS), clearTimeout);
    this.#call(PROPERTIES, "Get", [["s", LISTENER], ["s", "Interfaces"]], (answer) => {
      clearTimeout(timer);
      this.#start(answer);
    });
  }

  /** An older listener has no `Interfaces`, and answers with an error. */
  #start(interfaces: BusMessage): void {
    const names = interfaces.kind === "return" ? interfaces.read().flat(2) : [];
    this.#takesMaps = names.includes(UNIX_MAP) && this.#connection.bus.canSendFds;
    const note = (id: number, change: () => void) => {
      if (id !== this.#scanout) return;
      change();
      this.#connection.wake();
    };
    this.#owned.use(this.#screen.watch({
      resized: (id) => note(id, () => this.#resized = true),
      damaged: (id, rect) => note(id, () => this.#damage = boundingBox(this.#damage, rect)),
      cursorChanged: (id) => note(id, () => this.#cursorChanged = true),
    }));
    this.#events.ready();
  }

  #sendChanges(): void {
    const frame = this.#screen.frame(this.#scanout);
    const fits = frame && frame.width * frame.height * BYTES_PER_PIXEL <= MAX_FRAME_BYTES;
    if (this.#resized) {
      this.#dropMap();
      if (fits) this.#sendScanout(frame);
      else this.#call(LISTENER, "Disable", []);
      if (frame && !fits) {
        const reason = `a picture of ${frame.width}x${frame.height} has more than ${MAX_FRAME_BYTES / 2 ** 20} MiB`;
        this.#events.cannotShow(new Error(reason));
      }
    } else if (this.#damage && fits) this.#sendUpdate(frame, this.#damage);
    if (this.#cursorChanged) this.#sendCursor();
    this.#resized = this.#cursorChanged = false;
    this.#damage = undefined;
  }

  #sendScanout(frame: Frame): void {
    const { width, height } = frame;
    const layout = unsigned(width, height, width * BYTES_PER_PIXEL, PIXMAN_X8R8G8B8);
    if (!this.#takesMaps) return this.#call(LISTENER, "Scanout", [...layout, ["ay", rowsOf(frame, whole(frame))]]);
    const map = this.#map = new SealedMemory("scanout", width * height * BYTES_PER_PIXEL);
    copy(frame, whole(frame), map.bytes);
    this.#call(UNIX_MAP, "ScanoutMap", [["h", map.fd.raw], ["u", 0], ...layout], ({ kind }) => {
      if (kind !== "error") return;
      this.#takesMaps = false;
      this.#resized = true;
    });
  }

  #sendUpdate(frame: Frame, rect: Rect): void {
    const place = signed(rect.x, rect.y, rect.width, rect.height);
    if (this.#map) {
      copy(frame, rect, this.#map.bytes);
      return this.#call(UNIX_MAP, "UpdateMap", place);
    }
    const layout = unsigned(rect.width * BYTES_PER_PIXEL, PIXMAN_X8R8G8B8);
    this.#call(LISTENER, "Update", [...place, ...layout, ["ay", rowsOf(frame, rect)]]);
  }

  #sendCursor(): void {
    const cursor = this.#screen.cursor(this.#scanout);
    if (!cursor) return;
    const { x, y, visible, image } = cursor;
    if (image && image !== this.#sentCursorImage) {
      const shape = signed(CURSOR_SIZE, CURSOR_SIZE, image.hotX, image.hotY);
      this.#call(LISTENER, "CursorDefine", [...shape, ["ay", [image.pixels]]]);
    }
    this.#sentCursorImage = image;
    this.#call(LISTENER, "MouseSet", signed(x, y, Number(visible)));
  }

  #call(name: string, member: string, body: Typed[], answered?: (answer: BusMessage) => void): void {
    this.#connection.call({ path: PATH, interface: name, member }, body, answered);
  }

  #dropMap(): void {
    this.#map?.[Symbol.dispose]();
    this.#map = undefined;
  }

  [Symbol.dispose](): void {
    this.#owned.dispose();
    this.#dropMap();
  }
}

function rowsOf({ pixels, stride }: Frame, { x, y, width, height }: Rect): Uint8Array[] {
  return Array.from({ length: height }, (_, row) => {
    const start = (y + row) * stride + x * BYTES_PER_PIXEL;
    return pixels.subarray(start, start + width * BYTES_PER_PIXEL);
  });
}

/** Copies a rectangle to the same place in `target`, which has no gap between its rows. */
function copy(frame: Frame, rect: Rect, target: Uint8Array): void {
  rowsOf(frame, rect).forEach((row, i) => target.set(row, ((rect.y + i) * frame.width + rect.x) * BYTES_PER_PIXEL));
}
