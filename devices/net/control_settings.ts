/** What a driver has set through the control queue, and its form in a migration or a snapshot. */
import { struct, u8 } from "../../mod.ts";

/** The most unicast addresses in a receive filter, and the most multicast ones. */
export const MAX_FILTER_ADDRESSES = 1024;
export const VLAN_COUNT = 4096;

/** The start of a saved state. The settings follow as JSON, in which each set is an array. */
const StateHeader = struct({ version: u8 });
const STATE_VERSION = 1;

/** The receive modes, each of which a command of the class VIRTIO_NET_CTRL_RX switches on or off. */
const RX_MODES = ["promisc", "allmulti", "alluni", "nomulti", "nouni", "nobcast"] as const;
export type RxMode = typeof RX_MODES[number];

/** A member is absent until this back end sees the driver set it. Addresses are 48-bit numbers. */
export interface ControlSettings extends Partial<Record<RxMode, boolean>> {
  /** The driver may have sent commands to an earlier back end, so an absent member may not have its default. */
  incomplete?: boolean;
  pairs?: number;
  /** The feature bits of the receive offloads that are switched on. */
  offloads?: number;
  mac?: number;
  /** The two tables of addresses. A table is also absent if the driver's was too long. */
  unicast?: Set<number>;
  multicast?: Set<number>;
  vlans?: Set<number>;
}

export function encodeSettings(settings: ControlSettings): Uint8Array {
  const text = JSON.stringify(settings, (_, value) => value instanceof Set ? [...value] : value);
  return Uint8Array.from([...StateHeader.encode({ version: STATE_VERSION }), ...new TextEncoder().encode(text)]);
}

type Check = (value: unknown) => boolean;

const isBoolean: Check = (value) => typeof value === "boolean";
const isNumber = (least: number, most: number): Check => (value) =>
  Number.isInteger(value) && value as number >= least && value as number <= most;
const isList = (most: number, check: Check): Check => (value) =>
  Array.isArray(value) && value.length <= most && value.every(check);
const isAddress = isNumber(0, 2 ** 48 - 1);

/** Throws unless `state` has the form that `encodeSettings` gives, and uses at most `maxPairs` pairs of queues. */
export function decodeSettings(state: Uint8Array, maxPairs: number): ControlSettings {
  const version = state.length < StateHeader.size ? "missing" : StateHeader.decode(state).version;
  if (version !== STATE_VERSION) {
    throw new RangeError(`Cannot load the device's state: its version is ${version}, not ${STATE_VERSION}`);
  }
  const checks = new Map<string, Check>([
    ...["incomplete", ...RX_MODES].map((name) => [name, isBoolean] as const),
    ["pairs", isNumber(1, maxPairs)],
    ["offloads", isNumber(0, 2 ** 32 - 1)],
    ["mac", isAddress],
    ["unicast", isList(MAX_FILTER_ADDRESSES, isAddress)],
    ["multicast", isList(MAX_FILTER_ADDRESSES, isAddress)],
    ["vlans", isList(VLAN_COUNT, isNumber(0, VLAN_COUNT - 1))],
  ]);
  const members = Object.entries(JSON.parse(new TextDecoder().decode(state.subarray(StateHeader.size))));
  return Object.fromEntries(members.map(([name, value]) => {
    if (checks.get(name)?.(value)) return [name, Array.isArray(value) ? new Set(value) : value];
    throw new RangeError(`Cannot load the device's state: this port cannot use its value of "${name}"`);
  }));
}
