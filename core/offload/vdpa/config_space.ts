import { eventfd } from "../../../ffi/kernel/eventfd.ts";
import type { VhostVdpa } from "../../../ffi/kernel/vdpa.ts";
import type { Fd } from "../../../ffi/libc/fd.ts";
import { watchSignals } from "../../reactor.ts";

/** A vDPA device's configuration space, kept whole through the resets that the driver does not know of. */
export class ConfigSpace implements Disposable {
  readonly #vdpa: VhostVdpa;
  readonly #onChange: () => void;
  readonly #interrupt: Fd;
  readonly #resources: DisposableStack;
  /** The driver's last write at each offset, the oldest first. */
  readonly #writes = new Map<number, Uint8Array>();
  /** What the front end read last, unless it has been told of a change since. */
  #known: Uint8Array | undefined;

  constructor(vdpa: VhostVdpa, onChange: () => void, onError: (error: Error) => void) {
    this.#vdpa = vdpa;
    this.#onChange = onChange;
    using stack = new DisposableStack();
    this.#interrupt = stack.use(eventfd());
    stack.use(watchSignals(this.#interrupt.raw, () => this.#changed(), onError));
    this.#resources = stack.move();
  }

  #changed(): void {
    this.#known = undefined;
    this.#onChange();
  }

  read(): Uint8Array {
    return this.#known = this.#vdpa.readConfig();
  }

  write(offset: number, bytes: Uint8Array): void {
    this.#vdpa.writeConfig(offset, bytes);
    this.#writes.delete(offset);
    this.#writes.set(offset, bytes.slice());
    this.read();
  }

  forgetWrites(): void {
    this.#writes.clear();
  }

  /** Repeats what a reset has undone. A device may take some writes only once it has its features again. */
  restore(): void {
    this.#vdpa.setConfigCall(this.#interrupt.raw);
    for (const [offset, bytes] of this.#writes) this.#vdpa.writeConfig(offset, bytes);
  }

  /** A device sends no interrupt while it is stopped, so this looks for a change once it runs again. */
  catchUp(): void {
    const known = this.#known;
    if (known && this.#vdpa.readConfig().some((byte, i) => byte !== known[i])) this.#changed();
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }
}
