/**
 * `--pcap`: a capture in the pcap format (draft-ietf-opsawg-pcap), written to a file or a FIFO.
 *
 * ```text
 * waitingForReader → writing   a reader has opened the FIFO; a file starts in `writing`
 * either           → ended     a write has failed, or the writer is disposed of
 * ```
 */
import type { Frame } from "../../devices/net/frame.ts";
import { O_NONBLOCK } from "../../ffi/libc/fd.ts";
import { O_CREAT, O_TRUNC, O_WRONLY, open, statFd } from "../../ffi/libc/file.ts";
import { type Fd, le16, le32, struct, SystemError } from "../../mod.ts";

const O_PATH = 0o10000000;
const MAGIC_MICROSECONDS = 0xa1b2c3d4;
const SNAPSHOT_LENGTH = 262144;
const LINKTYPE_ETHERNET = 1;
const BUFFER_BYTES = 2 ** 20;
const FLUSH_DELAY_MS = 100;

const FileHeader = struct({
  magic_number: le32,
  major_version: le16,
  minor_version: le16,
  reserved1: le32,
  reserved2: le32,
  snap_len: le32,
  link_type: le32,
});

const RecordHeader = struct({ seconds: le32, microseconds: le32, captured_length: le32, original_length: le32 });
const {
  seconds: SECONDS,
  microseconds: MICROSECONDS,
  captured_length: CAPTURED_LENGTH,
  original_length: ORIGINAL_LENGTH,
} = RecordHeader.offsets;

type State = { name: "waitingForReader" } | { name: "writing"; fd: Fd } | { name: "ended" };

/**
 * Writing never blocks, so a capture cannot hold traffic up. Frames wait in a buffer until the file or the FIFO's reader
 * takes them, and those that do not fit there are left out.
 */
export class PcapWriter implements Disposable {
  readonly #path: string;
  #state: State;
  readonly #report: (error: Error) => void;
  readonly #buffer = new Uint8Array(BUFFER_BYTES);
  readonly #view = new DataView(this.#buffer.buffer);
  /** How many bytes wait at the start of the buffer. */
  #length = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #missed = 0;

  /** Replaces the file. Only its owner may read a new one, since it holds guests' traffic. */
  constructor(path: string, report: (error: Error) => void) {
    this.#path = path;
    this.#report = report;
    this.#state = openCapture(path, O_CREAT | O_TRUNC);
    FileHeader.write(this.#view, 0, {
      magic_number: MAGIC_MICROSECONDS,
      major_version: 2,
      minor_version: 4,
      snap_len: SNAPSHOT_LENGTH,
      link_type: LINKTYPE_ETHERNET,
    });
    this.#length = FileHeader.size;
    this.#flush();
  }

  get waitsForReader(): boolean {
    return this.#state.name === "waitingForReader";
  }

  write(frame: Frame): void {
    if (!this.#hasRoomFor(frame) && this.#state.name === "writing") this.#flush();
    if (this.#state.name === "ended") return;
    if (!this.#hasRoomFor(frame)) return void this.#missed++;
    const bytes = frame.bytes();
    const nowMs = performance.timeOrigin + performance.now();
    const start = this.#length;
    this.#view.setUint32(start + SECONDS, nowMs / 1000, true);
    this.#view.setUint32(start + MICROSECONDS, nowMs % 1000 * 1000, true);
    this.#view.setUint32(start + CAPTURED_LENGTH, bytes.length, true);
    this.#view.setUint32(start + ORIGINAL_LENGTH, bytes.length, true);
    this.#buffer.set(bytes, start + RecordHeader.size);
    this.#length += RecordHeader.size + bytes.length;
    // This frees the copy now. With a large guest, V8 would let such copies pile up before it collected them.
    bytes.buffer.transfer(0);
    this.#timer ??= setTimeout(() => this.#flush(), FLUSH_DELAY_MS);
  }

  #hasRoomFor(frame: Frame): boolean {
    return this.#length + RecordHeader.size + frame.length <= BUFFER_BYTES;
  }

  #flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    try {
      // Only an open() that blocks would signal a FIFO's first reader, so each flush tries to open it again.
      if (this.#state.name === "waitingForReader") this.#state = openCapture(this.#path, 0);
      while (this.#state.name === "writing" && this.#length > 0) {
        const count = this.#state.fd.write(this.#buffer, this.#length);
        if (!count) break;
        this.#buffer.copyWithin(0, count, this.#length);
        this.#length -= count;
      }
    } catch (cause) {
      this.#end();
      this.#report(new Error(`The capture in ${this.#path} has ended: ${(cause as Error).message}`, { cause }));
    }
    if (this.#length > 0) this.#timer = setTimeout(() => this.#flush(), FLUSH_DELAY_MS);
  }

  #end(): void {
    clearTimeout(this.#timer);
    if (this.#state.name === "writing") this.#state.fd.close();
    this.#length = 0;
    this.#state = { name: "ended" };
  }

  [Symbol.dispose](): void {
    this.#flush();
    if (this.waitsForReader) {
      this.#report(new Error(`The capture is lost: no reader has opened ${this.#path}`));
    } else if (this.#missed > 0 || this.#length > 0) {
      const losses = [
        this.#missed > 0 && `${this.#missed} frames`,
        this.#length > 0 && `the last ${this.#length} bytes`,
      ];
      this.#report(new Error(`The reader of ${this.#path} was too slow for ${losses.filter(Boolean).join(" and ")}`));
    }
    this.#end();
  }
}

function openCapture(path: string, flags: number): State {
  try {
    return { name: "writing", fd: open(path, O_WRONLY | O_NONBLOCK | flags, 0o600) };
  } catch (error) {
    if (!SystemError.is(error, "ENXIO")) throw error;
    // That error means a FIFO with no reader, but also a socket or a missing device.
    using file = open(path, O_PATH);
    if (statFd(file.raw).kind !== "pipe") throw error;
    return { name: "waitingForReader" };
  }
}
