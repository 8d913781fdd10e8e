import type { GpuServer } from "../../devices/gpu/mod.ts";
import { VIRTIO_GPU_MAX_SCANOUTS } from "../../devices/gpu/protocol.ts";
import { checkReplaceable, replaceFile } from "../../ffi/libc/file.ts";
import type { Log } from "../frame/mod.ts";

/** Writes a GPU's screen on SIGUSR2, and once more when it is disposed of. */
export class Screenshots implements AsyncDisposable {
  readonly #path: string;
  readonly #log: Log;
  #gpu: GpuServer | undefined;
  #writing: Promise<void> | undefined;
  #pending = false;

  constructor(path: string, log: Log) {
    checkReplaceable(path);
    this.#path = path;
    this.#log = log;
    // The listener stays to the end, since without one the signal would kill the process.
    Deno.addSignalListener("SIGUSR2", () => this.#request());
  }

  /** Until this is called, no screenshot is written. */
  attach(gpu: GpuServer): void {
    this.#gpu = gpu;
  }

  /** All requests that come while a screenshot is being written are answered by one more. */
  #request(): Promise<void> {
    this.#pending = true;
    return this.#writing ??= (async () => {
      while (this.#pending) {
        this.#pending = false;
        await this.#write().catch((error) => this.#log.write("error", error.message));
      }
      this.#writing = undefined;
    })();
  }

  async #write(): Promise<void> {
    const gpu = this.#gpu;
    if (!gpu) return;
    let written = 0;
    for (let scanout = 0; scanout < VIRTIO_GPU_MAX_SCANOUTS; scanout++) {
      const png = await gpu.png(scanout);
      if (!png) continue;
      const path = scanout === 0 ? this.#path : this.#path.replace(/(?<=[^/])(\.[^./]+)?$/, `-${scanout}$&`);
      checkReplaceable(path);
      replaceFile(path, png);
      this.#log.write("info", `Wrote ${path}`);
      written++;
    }
    if (written === 0) this.#log.write("warn", `Cannot write ${this.#path}: the screen is off`);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#request();
  }
}
