/** The learning switch: which ports each frame goes to. */
import { checkRange, errorReporter, guarded } from "../../mod.ts";
import type { Uplink } from "./backpressure.ts";
import type { Frames } from "./burst.ts";
import { type Drops, watchFirstDrops } from "./counters.ts";
import { Egress, type RetryPolicy } from "./egress.ts";
import { type Frame, isTagType, NO_TAG, type PortFrame } from "./frame.ts";
import { type GuestPort, type GuestPortOptions, parseMac, serveNet } from "./guest_port.ts";
import { MacTable } from "./mac_table.ts";
import type { Port, PortListener } from "./port.ts";
import { type TapOptions, TapPort } from "./tap_port.ts";

export const DEFAULT_RETRIES = 4;
export const DEFAULT_RETRY_DELAY_US = 15;
export const DEFAULT_TAP_PAUSE_MS = 100;
export const MAX_TAP_PAUSE_MS = 60_000;
export const DEFAULT_AGEING_MS = 300_000;
export const MAX_VLAN = 4094;
const VLAN_MASK = 0xfff;
const NO_ADDRESS = -1;
/** The bit that marks a multicast or broadcast address, in a frame's `word0` and in its `word1`. */
const GROUP_DESTINATION = 0x1000000;
const GROUP_SOURCE = 0x100;

/** Options of a {@link NetSwitch}. */
export interface SwitchOptions {
  /**
   * Whether guests reach each other directly. If not, their frames go only to TAP ports.
   * @default true
   */
  vm2vm?: boolean;
  /**
   * How many more tries a frame gets when its receiver is full. With 0, no frame ever waits.
   * @default 4
   */
  retries?: number;
  /**
   * The time between those tries, in microseconds.
   * @default 15
   */
  retryDelayUs?: number;
  /**
   * The longest that frames are left in a TAP interface's queue at a stretch, because one guest has no room for them.
   * @default 100
   */
  tapPauseMs?: number;
  /**
   * How long a silent address is remembered.
   * @default 300000
   */
  ageingMs?: number;
  /** Called with each frame that a port admits, tagged with its VLAN. What it throws goes to that port's `onError`. */
  onFrame?(frame: Frame): void;
}

/** A port's part in VLANs. */
export interface VlanOptions {
  /** Makes it an access port of this VLAN, from 1 to 4094. Otherwise it is a trunk, for all VLANs and untagged frames. */
  vlan?: number;
  /**
   * Whether an access port removes the tag from frames on their way out.
   * @default true
   */
  stripTag?: boolean;
}

/** What any port of a {@link NetSwitch} may be given. */
export interface SwitchPortOptions extends VlanOptions {
  /** Called at the port's first drop of each cause. Later ones are only counted. What it throws goes to `onError`. */
  onFirstDrop?(cause: keyof Drops): void;
}

/**
 * A guest's port of a {@link NetSwitch}. Its `mac` is reserved in the VLANs that it carries: frames for that address go only
 * to the ports that have it as their `mac`, and no other port may send from it.
 */
export interface SwitchGuestOptions extends GuestPortOptions, SwitchPortOptions {
  /**
   * Whether to drop the guest's frames from any source address but `mac`, which must then be given.
   * @default false
   */
  spoofCheck?: boolean;
}

/** A port, with what the switch knows about it. */
interface Member {
  readonly port: Port;
  readonly egress: Egress;
  /** The same port, if it is a TAP interface. */
  readonly uplink: Uplink | undefined;
  /** Its `mac` as a number, or NO_ADDRESS. */
  readonly address: number;
  readonly spoofCheck: boolean;
  /** The VLAN of an access port, or 0 for a trunk. */
  readonly vlan: number;
  /** The switch's `onFrame`, wrapped so that what it throws goes to this port's `onError`. */
  readonly onFrame: ((frame: Frame) => void) | undefined;
  addressCount: number;
}

/**
 * A learning Ethernet switch. Ports can be added at any time, and leave it when they are shut down.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { NetSwitch } from "@vhostkit/vhostkit/net";
 *
 * await using network = new NetSwitch();
 * const port = network.addGuest({ socketPath: `/tmp/${crypto.randomUUID()}.sock`, vlan: 10 });
 * assert.equal(port.counters.framesIn, 0);
 * ```
 */
export class NetSwitch implements AsyncDisposable {
  readonly #vm2vm: boolean;
  readonly #policy: RetryPolicy;
  readonly #onFrame: ((frame: Frame) => void) | undefined;
  readonly #table: MacTable<Member>;
  #members: readonly Member[] = [];
  /** The ports for which the current burst has frames. */
  readonly #targets: Member[] = [];
  #targetCount = 0;
  #closed = false;

  /** Creates a switch with no ports. */
  constructor(options: SwitchOptions = {}) {
    this.#vm2vm = options.vm2vm ?? true;
    this.#onFrame = options.onFrame;
    this.#policy = {
      tries: checkRange("retries", options.retries ?? DEFAULT_RETRIES, 0, 1_000_000),
      delayMs: checkRange("retry delay", options.retryDelayUs ?? DEFAULT_RETRY_DELAY_US, 0, 1_000_000) / 1000,
      maxPauseMs: checkRange("TAP pause", options.tapPauseMs ?? DEFAULT_TAP_PAUSE_MS, 0, MAX_TAP_PAUSE_MS),
    };
    this.#table = new MacTable(checkRange("ageing time", options.ageingMs ?? DEFAULT_AGEING_MS, 4, 2 ** 31 - 1));
  }

  /** Serves a guest's network device as a port. */
  addGuest(options: SwitchGuestOptions): GuestPort {
    const { mac, spoofCheck = false } = options;
    if (spoofCheck && mac === undefined) throw new TypeError("Cannot use spoofCheck: the port has no mac");
    const port = this.#add(options, (listener) => serveNet({ ...options, ...listener }), mac, spoofCheck);
    port.finished.then(() => this.#remove(port));
    return port;
  }

  /** Attaches a TAP interface as an uplink. */
  addTap(options: TapOptions & SwitchPortOptions): Port {
    return this.#add(options, (listener) => new TapPort({ ...options, ...listener }));
  }

  #add<P extends Port>(
    { vlan, stripTag = true, onFirstDrop, onError }: SwitchPortOptions & Pick<TapOptions, "onError">,
    open: (listener: PortListener) => P,
    mac?: string,
    spoofCheck = false,
  ): P {
    if (this.#closed) throw new Deno.errors.BadResource("Cannot add a port: the switch is shut down");
    if (vlan !== undefined) checkRange("VLAN", vlan, 1, MAX_VLAN);
    const port = open({
      onFrames: (frames) => this.#forward(member, frames),
      onRoom: () => member.egress.retry(),
      onLink: (up) => {
        if (up) return;
        member.egress.dropAll();
        // If the guest has migrated, flooding finds it.
        this.#table.forget(member);
        if (member.uplink) this.#remove(port);
      },
    });
    const egress = new Egress(port, vlan !== undefined && stripTag, this.#policy);
    const onFrame = this.#onFrame && guarded(this.#onFrame, errorReporter(onError));
    if (onFirstDrop) watchFirstDrops(port.counters.drops, guarded(onFirstDrop, errorReporter(onError)));
    const uplink = port instanceof TapPort ? port : undefined;
    const address = parseMac(mac ?? "")?.address ?? NO_ADDRESS;
    if (address !== NO_ADDRESS) this.#table.forgetAddress(address);
    const member: Member = { port, egress, uplink, address, spoofCheck, vlan: vlan ?? 0, onFrame, addressCount: 0 };
    this.#members = [...this.#members, member];
    return port;
  }

  #remove(port: Port): void {
    for (const member of this.#members) if (member.port === port) this.#table.forget(member);
    this.#members = this.#members.filter((member) => member.port !== port);
  }

  #forward(from: Member, frames: Frames): void {
    try {
      // Consecutive frames often have the same Ethernet header. Such a frame goes where the last one went, with no lookup.
      let last: PortFrame | undefined;
      let lastTag = NO_TAG;
      let to: Member | undefined;
      for (let i = 0; i < frames.length; i++) {
        const frame = frames.at(i) as PortFrame;
        if (to !== undefined && frame.tag === lastTag && sameHeader(frame, last!)) {
          frame.tag = last!.tag;
          from.onFrame?.(frame);
          to.egress.burst.push(frame);
        } else {
          lastTag = frame.tag;
          to = this.#route(from, last = frame);
        }
      }
    } finally {
      while (this.#targetCount > 0) this.#targets[--this.#targetCount].egress.flush(from.uplink);
    }
  }

  /** Learns the frame's source, and queues the frame for its ports. Returns the port if the table named a single one. */
  #route(from: Member, frame: PortFrame): Member | undefined {
    const { word0, word1, word2 } = frame;
    const { drops } = from.port.counters;
    if (from.vlan !== 0 && !admit(frame, from.vlan)) return void drops.vlan++;
    const vlan = frame.tag === NO_TAG ? 0 : frame.tag & VLAN_MASK;
    // A source is checked before it is learnt, so a source that the table already has on this port needs no check.
    const sourceHigh = vlan << 16 | word1 & 0xffff;
    if (!this.#table.refresh(sourceHigh, word2, from)) {
      const dropCause = this.#checkSource(from, frame, vlan);
      if (dropCause) return void drops[dropCause]++;
      this.#table.learn(sourceHigh, word2, from);
    }
    from.onFrame?.(frame);

    const onlyUplinks = !this.#vm2vm && !from.uplink;
    // No group address is ever learnt, so those are flooded like unknown ones.
    const to = this.#table.lookUp(vlan << 16 | word0 >>> 16, word0 << 16 | word1 >>> 16);
    // The table may name a port that is down, since a guest's receive rings stop before its transmit rings.
    if (to !== undefined && to.port.up && (to.uplink || !onlyUplinks)) {
      if (to === from) return void drops.unreachable++;
      this.#send(to, frame);
      return to;
    }
    if (isLinkLocal(frame)) drops.linkLocal++;
    else if (!this.#flood(from, frame, vlan, onlyUplinks)) drops.unreachable++;
  }

  #checkSource(from: Member, frame: PortFrame, vlan: number): keyof Drops | undefined {
    const { source } = frame;
    if (frame.word1 & GROUP_SOURCE || source === 0) return "source";
    if (source !== from.address && (from.spoofCheck || this.#isReserved(source, vlan))) return "spoofed";
  }

  /** Whether a port in `vlan` has `address` as its `mac`. Several may, so that a guest can migrate between them. */
  #isReserved(address: number, vlan: number): boolean {
    for (const member of this.#members) if (member.address === address && carries(member, vlan)) return true;
    return false;
  }

  #flood(from: Member, frame: PortFrame, vlan: number, onlyUplinks: boolean): boolean {
    const isGroup = (frame.word0 & GROUP_DESTINATION) !== 0;
    const onlyOwners = !isGroup && !onlyUplinks && this.#isReserved(frame.destination, vlan);
    let sent = false;
    for (const to of this.#members) {
      if (to === from || !to.port.up || !carries(to, vlan) || (onlyUplinks && !to.uplink)) continue;
      if (onlyOwners && to.address !== frame.destination) continue;
      this.#send(to, frame);
      sent = true;
    }
    return sent;
  }

  #send(to: Member, frame: PortFrame): void {
    const { burst } = to.egress;
    if (burst.length === 0) this.#targets[this.#targetCount++] = to;
    burst.push(frame);
  }

  /** Shuts every port down. It is safe to repeat. */
  async shutdown(): Promise<void> {
    this.#closed = true;
    this.#table[Symbol.dispose]();
    await Promise.all(this.#members.map(({ port }) => port.shutdown()));
  }

  /** The same as {@link shutdown}. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }
}

function carries(member: Member, vlan: number): boolean {
  return member.vlan === 0 || member.vlan === vlan;
}

/**
 * Whether the destination is from 01:80:c2:00:00:01 to 0f, which no bridge forwards (IEEE 802.1D, Reserved addresses).
 * Spanning tree's 01:80:c2:00:00:00 is forwarded, because this switch does not run that protocol, and the bridges around
 * it need those frames to find a loop through it.
 */
function isLinkLocal({ word0, word1 }: PortFrame): boolean {
  return word0 === 0x0180c200 && word1 >>> 16 >= 0x01 && word1 >>> 16 <= 0x0f;
}

function sameHeader(a: PortFrame, b: PortFrame): boolean {
  return a.word0 === b.word0 && a.word1 === b.word1 && a.word2 === b.word2 && a.etherType === b.etherType;
}

/** Tags a frame from an access port. Returns `false` if the frame's own tags could take it into another VLAN. */
function admit(frame: PortFrame, vlan: number): boolean {
  const { tag, etherType } = frame;
  // A second tag would become the outer one where the first is stripped.
  if (isTagType(etherType)) return false;
  // VLAN 0 is a tag that only gives a priority.
  if (tag !== NO_TAG && (tag & VLAN_MASK) !== 0 && (tag & VLAN_MASK) !== vlan) return false;
  frame.tag = (tag === NO_TAG ? 0 : tag) | vlan;
  return true;
}
