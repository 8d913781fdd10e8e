/**
 * The buffers in which data waits. Each is reused or freed as soon as it is released. V8 counts guest memory as its own,
 * so beside a large guest it would let hundreds of megabytes of dead buffers pile up before it collected them.
 */

/** A buffer with no bytes, which need not be released. */
export const EMPTY: Uint8Array<ArrayBuffer> = new Uint8Array();

const MAX_SPARE_BYTES = 2 ** 20;

/** The buffer that was released last. A connection that is now and then ahead of its reader gets it back. */
let spare = EMPTY;

/** Returns a buffer of `size` bytes, or of up to four times as many. It may hold another connection's old data. */
export function acquireBuffer(size: number): Uint8Array<ArrayBuffer> {
  if (spare.length < size || spare.length > 4 * size) return new Uint8Array(size);
  const buffer = spare;
  spare = EMPTY;
  return buffer;
}

/** Takes back what {@link acquireBuffer} returned. Neither it nor any view of it may be used afterwards. */
export function releaseBuffer(buffer: Uint8Array<ArrayBuffer>): void {
  if (buffer.length === 0) return;
  if (buffer.length > MAX_SPARE_BYTES) return free(buffer);
  free(spare);
  spare = buffer;
}

function free(bytes: Uint8Array<ArrayBuffer>): void {
  if (bytes !== EMPTY) bytes.buffer.transfer(0);
}
