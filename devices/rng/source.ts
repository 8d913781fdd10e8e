/** Where the entropy comes from. */
import { SequentialFile } from "../../ffi/libc/sequential_file.ts";
import { inContext } from "../../mod.ts";

/** A supply of random bytes. Several servers may share one. */
export interface EntropySource {
  /**
   * Gives at most `length` bytes, which is from 1 to 65536. It may take as long as it likes. If it gives none or throws,
   * the guest waits, and it is asked again later.
   */
  read(length: number): Uint8Array | Promise<Uint8Array>;
}

/** A file, FIFO or device such as `/dev/hwrng`, as a source. Each of its bytes is given once, to one guest. */
export class EntropyFile implements EntropySource, Disposable {
  readonly #path: string;
  readonly #file: SequentialFile;
  #lastRead: Promise<unknown> = Promise.resolve();

  /** Opens the file, and throws if it cannot be read. A FIFO need not have a writer yet. */
  constructor(path: string) {
    this.#path = path;
    this.#file = new SequentialFile(path);
  }

  /** Gives the next bytes, or none if a FIFO or device has none yet. Rejects at the end of a file. */
  read(length: number): Promise<Uint8Array> {
    const result = this.#lastRead.then(() => this.#read(length));
    this.#lastRead = result.catch(() => {});
    return result;
  }

  async #read(length: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(length);
    const count = await this.#file.read(bytes).catch((error) => Promise.reject(inContext(this.#path, error)));
    if (count === 0 && !this.#file.isPipe) throw new Deno.errors.UnexpectedEof(`${this.#path} has no more bytes`);
    return bytes.subarray(0, count ?? 0);
  }

  /** Closes the file. */
  [Symbol.dispose](): void {
    const close = () => this.#file[Symbol.dispose]();
    // Another thread may be about to use the fd's number.
    this.#lastRead = this.#lastRead.then(close);
  }
}
