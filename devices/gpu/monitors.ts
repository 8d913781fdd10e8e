import type { DisplayChannel, DisplayMode } from "./display_channel.ts";
import { makeEdid } from "./edid.ts";
import * as P from "./protocol.ts";
import { isEmpty, type Size } from "./rect.ts";

/** As QEMU has it. */
export const DEFAULT_SIZE: Size = { width: 1280, height: 800 };
/** Linux gives up on an answer after five seconds. */
const ANSWER_TIMEOUT_MS = 2000;

/** What is plugged into the scanouts: whatever the display says, or last said, or else what was configured. */
export class Monitors {
  /** What the configuration space announces. */
  readonly count: number;
  readonly #fixedCount: boolean;
  /** The first id that a guest may not use. */
  #limit: number;
  #modes: readonly DisplayMode[];
  #channel: DisplayChannel | undefined;
  /** The channel that owes an answer. It gets no further question, so none pile up. */
  #owing: DisplayChannel | undefined;

  constructor(count: number | undefined, size: Size) {
    this.count = this.#limit = count ?? 1;
    this.#fixedCount = count !== undefined;
    this.#modes = Array.from({ length: this.count }, (_, i) => ({ x: i * size.width, y: 0, ...size, enabled: true }));
  }

  setChannel(channel: DisplayChannel | undefined): void {
    this.#channel = channel;
  }

  /** QEMU shows the guest its own count of scanouts, and does not tell us what that is. */
  countIsTheDisplays(): void {
    if (!this.#fixedCount) this.#limit = P.VIRTIO_GPU_MAX_SCANOUTS;
  }

  /** Passes on the id of a scanout, or throws. */
  scanout(id: number): number {
    if (id < this.#limit) return id;
    throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_INVALID_SCANOUT_ID, `there is no scanout ${id}`);
  }

  async modes(): Promise<readonly DisplayMode[]> {
    const modes = await this.#ask((channel) => channel.getDisplayInfo());
    return this.#modes = modes?.slice(0, this.#limit) ?? this.#modes;
  }

  async edid(id: number): Promise<Uint8Array> {
    const edid = await this.#ask((channel) => channel.getEdid(id));
    if (edid?.length) return edid;
    const mode = (await this.modes()).at(id);
    return makeEdid(mode && !isEmpty(mode) ? mode : DEFAULT_SIZE, id);
  }

  async #ask<T>(question: (channel: DisplayChannel) => Promise<T | undefined>): Promise<T | undefined> {
    const channel = this.#channel;
    if (channel === undefined || this.#owing === channel) return undefined;
    this.#owing = channel;
    const answer = question(channel).finally(() => this.#owing === channel && (this.#owing = undefined));
    const late = Promise.withResolvers<undefined>();
    const timer = setTimeout(late.resolve, ANSWER_TIMEOUT_MS, undefined);
    return await Promise.race([answer, late.promise]).finally(() => clearTimeout(timer));
  }
}
