/** The ports that vhost-user-net's flags describe. A port's own keys override the flags of the same names. */
import { MAX_QUEUE_PAIRS, parseMac } from "../../devices/net/guest_port.ts";
import * as net from "../../devices/net/mod.ts";
import { MAX_MTU, MIN_MTU } from "../../devices/net/port.ts";
import { MAX_VLAN } from "../../devices/net/switch.ts";
import { VIRTIO_F_EVENT_IDX, VIRTIO_F_IN_ORDER, VIRTIO_F_INDIRECT_DESC, VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { type Args, parseChoice, parseInteger, parseSwitch, UsageError } from "../frame/args.ts";
import { addressName, inheritedAddress, type SocketAddress } from "../frame/backend.ts";
import { collectPairs, refuseRepeats, splitPairs, within } from "../frame/key_values.ts";

/** By the names of QEMU's properties. */
const FEATURES: Record<string, bigint> = {
  "csum": net.VIRTIO_NET_F_CSUM,
  "host-tso4": net.VIRTIO_NET_F_HOST_TSO4,
  "host-tso6": net.VIRTIO_NET_F_HOST_TSO6,
  "host-ecn": net.VIRTIO_NET_F_HOST_ECN,
  "guest-csum": net.VIRTIO_NET_F_GUEST_CSUM,
  "guest-tso4": net.VIRTIO_NET_F_GUEST_TSO4,
  "guest-tso6": net.VIRTIO_NET_F_GUEST_TSO6,
  "guest-ecn": net.VIRTIO_NET_F_GUEST_ECN,
  "offloads": net.VIRTIO_NET_F_CSUM | net.VIRTIO_NET_F_GUEST_CSUM,
  "mrg-rxbuf": net.VIRTIO_NET_F_MRG_RXBUF,
  "packed": VIRTIO_F_RING_PACKED,
  "in-order": VIRTIO_F_IN_ORDER,
  "event-idx": VIRTIO_F_EVENT_IDX,
  "indirect-desc": VIRTIO_F_INDIRECT_DESC,
};

const TAP_KEYS = ["vlan", "vlan-strip", "mtu"] as const;
const GUEST_KEYS = ["socket", ...TAP_KEYS, "queue-pairs", "disable", "mac", "spoof-check"] as const;
type Key = typeof GUEST_KEYS[number];

type Shared = net.VlanOptions & { mtu?: number };
export type GuestSettings =
  & Shared
  & Pick<net.SwitchGuestOptions, "queuePairs" | "disableFeatures" | "mac" | "spoofCheck">
  & {
    address: SocketAddress;
  };
export type TapSettings = Shared & { name: string };

export function readPorts(args: Args): { guests: GuestSettings[]; taps: TapSettings[] } {
  args.exclude("fd", ["client"]);
  const defaults = interpret((key) => args.get(key), "--");
  const withOwn = (values: ReadonlyMap<Key, string | undefined>) => {
    const own = Object.entries(interpret((key) => values.get(key), "")).filter(([, value]) => value !== undefined);
    return { ...defaults, ...Object.fromEntries(own) };
  };
  const guests = [
    ...args.all("socket-path").map((socketPath) => ({ ...defaults, address: { socketPath } })),
    ...args.all("fd").map((fd) => ({ ...defaults, address: inheritedAddress(fd) })),
    ...args.all("port").map((text) =>
      within(`--port ${text}`, () => {
        const values = collectPairs(splitPairs(text), GUEST_KEYS);
        const socketPath = values.get("socket");
        if (socketPath === undefined) throw new UsageError("socket is required");
        const settings = withOwn(values);
        if (settings.spoofCheck && !settings.mac) throw new UsageError("spoof-check needs mac, the address to allow");
        return { ...settings, address: { socketPath } };
      })
    ),
  ];
  const taps = args.all("tap").map((text) =>
    within(`--tap ${text}`, () => {
      const [name, ...pairs] = text.split(",");
      if (!name) throw new UsageError("the interface's name is required");
      const { vlan, stripTag, mtu } = withOwn(collectPairs<Key>(splitPairs(pairs.join(",")), TAP_KEYS));
      return { name, vlan, stripTag, mtu };
    })
  );
  if (guests.length === 0) throw new UsageError("One of --socket-path, --port and --fd is required. See --help");
  refuseRepeats("Socket", guests.map(({ address }) => addressName(address)));
  refuseRepeats("Interface", taps.map(({ name }) => name));
  return { guests, taps };
}

function interpret(get: (key: Key) => string | undefined, prefix: string): Omit<GuestSettings, "address"> {
  function read<T>(key: Key, parse: (what: string, text: string) => T): T | undefined {
    const text = get(key);
    return text === undefined ? undefined : parse(prefix + key, text);
  }
  return {
    vlan: read("vlan", (what, text) => parseInteger(what, text, 1, MAX_VLAN)),
    stripTag: read("vlan-strip", parseSwitch),
    mtu: read("mtu", (what, text) => parseInteger(what, text, MIN_MTU, MAX_MTU)),
    queuePairs: read("queue-pairs", (what, text) => parseInteger(what, text, 1, MAX_QUEUE_PAIRS)),
    disableFeatures: read("disable", (what, text) =>
      text.replaceAll("_", "-").split(/[+,]/)
        .reduce((all, name) => all | FEATURES[parseChoice(what, name, Object.keys(FEATURES))], 0n)),
    spoofCheck: read("spoof-check", parseSwitch),
    mac: read("mac", (what, text) => {
      if (parseMac(text)) return text;
      throw new UsageError(`${what} must be a unicast address like 52:54:00:12:34:56, not ${JSON.stringify(text)}`);
    }),
  };
}
