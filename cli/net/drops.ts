/** What vhost-user-net logs at a port's first drop of each cause. */
import type { Drops } from "../../devices/net/mod.ts";
import { DEFAULT_MTU } from "../../devices/net/port.ts";
import type { Log } from "../frame/mod.ts";
import type { GuestSettings } from "./settings.ts";

type Kind = "guest" | "tap";
type Settings = Pick<GuestSettings, "mtu" | "vlan" | "mac" | "spoofCheck">;

/** These causes occur in a healthy network, so they are logged as information, not as warnings. */
const NORMAL: readonly (keyof Drops)[] = ["linkLocal", "unreachable", "full", "filtered", "down"];

export function dropLogger(log: Log, kind: Kind, settings: Settings): (cause: keyof Drops) => void {
  return (cause) =>
    log.write(
      NORMAL.includes(cause) ? "info" : "warn",
      `${explain(cause, kind, settings)}. Further ones are only counted, as "${cause}" in --stats`,
    );
}

function explain(cause: keyof Drops, kind: Kind, { mtu = DEFAULT_MTU, vlan, mac, spoofCheck }: Settings): string {
  switch (cause) {
    case "short":
      return "Dropped a frame that came in with less than an Ethernet header";
    case "oversized":
      return `Dropped a frame that was too long to come in or go out here. Raise --mtu or this port's mtu=, now ${mtu}`
        + (kind === "guest"
          ? ". If the guest has a host_mtu, or small buffers and no mrg_rxbuf, those set the limit"
          : "");
    case "offload":
      return "Dropped a frame whose checksum or segmentation fields were wrong."
        + " With --disable offloads, guests do that work themselves";
    case "vlan":
      return `Dropped a frame that came in with two tags, or a tag of another VLAN than ${vlan}.`
        + " Without vlan=, the port carries every VLAN";
    case "source":
      return "Dropped a frame whose source was a group address or all zeros. Give its sender a unicast address";
    case "spoofed":
      return spoofCheck
        ? `Dropped a frame whose source was not ${mac}. Give the guest that address, or set spoof-check=off`
        : "Dropped a frame whose source was another port's mac=. Give its sender another address, or remove that mac="
          + (kind === "guest" ? ". If the guest has migrated here, give this port the same mac=" : "");
    case "linkLocal":
      return "A link-local frame, such as LLDP or LACP, ended here, as it does at any bridge";
    case "unreachable":
      return "A frame had no port to go to, which is normal while the others are down or in other VLANs";
    case "full":
      return "A frame found no room here, which is normal under load" + (kind === "guest"
        ? ". Frames wait longer with a higher --rx-retry-num or --rx-retry-delay, and an uplink's with --tap-pause"
        : "");
    case "filtered":
      return "The guest's receive filter left out a frame, which is normal unless it should be promiscuous";
    case "down":
      return "A frame met this link while it was down, which is normal "
        + (kind === "guest" ? "when a guest stops" : "until you run: ip link set NAME up");
  }
}
