/** What a driver has set through the control queue, and its form in a migration or a snapshot. */

/** The most unicast addresses in a receive filter, and the most multicast ones. */
export const MAX_FILTER_ADDRESSES = 1024;
export const VLAN_COUNT = 4096;
const STATE_VERSION = 1;

/** The commands of the class VIRTIO_NET_CTRL_RX, in the order of their numbers. */
export const RX_MODES = ["promisc", "allmulti", "alluni", "nomulti", "nouni", "nobcast"] as const;

/** A member that is absent has not been set, or was set before this back end started. Addresses are 48-bit numbers. */
export interface ControlSettings extends Partial<Record<typeof RX_MODES[number], boolean>> {
  /** The driver may have sent commands to an earlier back end, so nothing can be assumed to have its default. */
  incomplete?: boolean;
  pairs?: number;
  /** The feature bits of the receive offloads that are switched on. */
  offloads?: number;
  mac?: number;
  /** These are also absent if the driver's table was too long. */
  unicast?: Set<number>;
  multicast?: Set<number>;
  vlans?: Set<number>;
}

/** A version byte, and then JSON in which each set is an array. */
export function encodeSettings(settings: ControlSettings): Uint8Array {
  const text = JSON.stringify(settings, (_, value) => value instanceof Set ? [...value] : value);
  return Uint8Array.from([STATE_VERSION, ...new TextEncoder().encode(text)]);
}

type Check = (value: unknown) => boolean;

const isBoolean: Check = (value) => typeof value === "boolean";
const isNumber = (least: number, most: number): Check => (value) =>
  Number.isInteger(value) && value as number >= least && value as number <= most;
const isList = (most: number, check: Check): Check => (value) =>
  Array.isArray(value) && value.length <= most && value.every(check);
const isAddress = isNumber(0, 2 ** 48 - 1);

/** Throws unless `state` comes from `encodeSettings` and uses at most `maxPairs`. */
export function decodeSettings(state: Uint8Array, maxPairs: number): ControlSettings {
  if (state[0] !== STATE_VERSION) {
    throw new TypeError(
      `Cannot load the device's state: its version is ${state[0] ?? "missing"}, not ${STATE_VERSION}`,
    );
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
  const members = Object.entries(JSON.parse(new TextDecoder().decode(state.subarray(1))));
  return Object.fromEntries(members.map(([name, value]) => {
    if (checks.get(name)?.(value)) return [name, Array.isArray(value) ? new Set(value) : value];
    throw new TypeError(`Cannot load the device's state: this port cannot use its value of "${name}"`);
  }));
}

/** Six bytes as the number that a frame gives for that address. */
export function addressOf(bytes: Uint8Array): number {
  return bytes.reduce((address, byte) => address * 256 + byte, 0);
}
