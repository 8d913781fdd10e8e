import type { DisplayChannel, DisplayMode } from "./display_channel.ts";
import { makeEdid } from "./edid.ts";
import * as P from "./protocol.ts";
import { isEmpty, type Size } from "./rect.ts";

/** This is QEMU's default too. */
export const DEFAULT_SIZE: Size = { width: 1280, height: 800 };
/** Linux gives up on an answer after five seconds. */
const ANSWER_TIMEOUT_MS = 2000;

/** The monitors that are plugged into the scanouts. The display's latest answer describes them, or else the options do. */
export class Monitors {
  /** The number of scanouts in the configuration space. */
  readonly count: number;
  readonly #countIsConfigured: boolean;
  /** The first scanout id that a guest may not use. */
  #limit: number;
  #modes: readonly DisplayMode[];
  #mostPixels: number;
  #channel: DisplayChannel | undefined;
  /** The channel that has yet to answer a query. It is sent no further one, so that queries cannot pile up. */
  #unanswered: DisplayChannel | undefined;

  constructor(count: number | undefined, size: Size) {
    this.count = this.#limit = count ?? 1;
    this.#countIsConfigured = count !== undefined;
    this.#modes = Array.from({ length: this.count }, (_, i) => ({ x: i * size.width, y: 0, ...size, enabled: true }));
    this.#mostPixels = countPixels(this.#modes);
  }

  /** The most pixels that the monitors have had together. A guest may keep its pictures after a monitor has gone. */
  get mostPixels(): number {
    return this.#mostPixels;
  }

  setChannel(channel: DisplayChannel | undefined): void {
    this.#channel = channel;
  }

  /** QEMU gives the guest its own number of scanouts, and does not tell the back end. So any id may be a valid one. */
  allowAllScanouts(): void {
    if (!this.#countIsConfigured) this.#limit = P.VIRTIO_GPU_MAX_SCANOUTS;
  }

  checkScanout(id: number): void {
    if (id < this.#limit) return;
    throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_INVALID_SCANOUT_ID, `there is no scanout ${id}`);
  }

  async modes(): Promise<readonly DisplayMode[]> {
    const modes = await this.#ask((channel) => channel.getDisplayInfo());
    this.#modes = modes?.slice(0, this.#limit) ?? this.#modes;
    this.#mostPixels = Math.max(this.#mostPixels, countPixels(this.#modes));
    return this.#modes;
  }

  async edid(id: number): Promise<Uint8Array> {
    const edid = await this.#ask((channel) => channel.getEdid(id));
    if (edid?.length) return edid;
    const mode = (await this.modes()).at(id);
    return makeEdid(mode && !isEmpty(mode) ? mode : DEFAULT_SIZE, id);
  }

  /** Resolves with `undefined` if there is no display, or if it does not answer in time. */
  async #ask<T>(query: (channel: DisplayChannel) => Promise<T | undefined>): Promise<T | undefined> {
    const channel = this.#channel;
    if (channel === undefined || this.#unanswered === channel) return undefined;
    this.#unanswered = channel;
    const answer = query(channel).finally(() => this.#unanswered === channel && (this.#unanswered = undefined));
    const timeout = Promise.withResolvers<undefined>();
    const timer = setTimeout(timeout.resolve, ANSWER_TIMEOUT_MS, undefined);
    return await Promise.race([answer, timeout.promise]).finally(() => clearTimeout(timer));
  }
}

function countPixels(modes: readonly DisplayMode[]): number {
  return modes.reduce((sum, { enabled, width, height }) => enabled ? sum + width * height : sum, 0);
}
