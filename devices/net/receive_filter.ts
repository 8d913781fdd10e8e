/** Which frames a guest has asked for. The specification lets a device deliver more, so in doubt a frame passes. */
import { type ControlSettings, VLAN_COUNT } from "./control_settings.ts";
import { VIRTIO_NET_F_CTRL_RX, VIRTIO_NET_F_CTRL_VLAN, VIRTIO_NET_F_MAC } from "./features.ts";
import { NO_TAG, type PortFrame } from "./frame.ts";

/** This bit of a frame's `word0` is set if the destination is a multicast or broadcast address. */
const GROUP_BIT = 0x01000000;

export class ReceiveFilter {
  readonly #settings: ControlSettings;
  readonly #checksAddresses: boolean;
  readonly #checksVlans: boolean;
  /** The guest's own address, if it is known. */
  readonly #mac: number | undefined;

  private constructor(settings: ControlSettings, checksVlans: boolean, mac: number | undefined) {
    this.#settings = settings;
    this.#checksAddresses = settings.promisc === false;
    this.#checksVlans = checksVlans;
    this.#mac = mac;
  }

  /**
   * Returns `undefined` if every frame passes. A device starts in promiscuous mode, and only a command ends that. So
   * nothing is filtered behind a front end that accepts these features and keeps the control queue.
   */
  static of(settings: ControlSettings, features: bigint, portMac: number | undefined): ReceiveFilter | undefined {
    const { promisc, vlans, incomplete } = settings;
    // Without CTRL_RX a driver cannot leave promiscuous mode, so the VLAN filter starts when the driver first adds a VLAN.
    if (features & VIRTIO_NET_F_CTRL_RX ? promisc !== false : vlans === undefined) return undefined;
    const checksVlans = !incomplete && (features & VIRTIO_NET_F_CTRL_VLAN) !== 0n;
    const mac = settings.mac ?? (!incomplete && features & VIRTIO_NET_F_MAC ? portMac : undefined);
    return new ReceiveFilter(settings, checksVlans, mac);
  }

  accepts(frame: PortFrame, stripTag: boolean): boolean {
    const settings = this.#settings;
    // VLAN 0 is a tag that only gives a priority.
    const vlan = frame.tag === NO_TAG || stripTag ? 0 : frame.tag & VLAN_COUNT - 1;
    if (vlan !== 0 && this.#checksVlans && !settings.vlans?.has(vlan)) return false;
    if (!this.#checksAddresses) return true;
    if (!(frame.word0 & GROUP_BIT)) {
      if (settings.nouni) return false;
      if (settings.alluni || this.#mac === undefined || frame.destination === this.#mac) return true;
      return settings.unicast?.has(frame.destination) ?? true;
    }
    const isBroadcast = frame.word0 === -1 && frame.word1 >> 16 === -1;
    if (isBroadcast) return !settings.nobcast;
    if (settings.nomulti) return false;
    return settings.allmulti || (settings.multicast?.has(frame.destination) ?? true);
  }
}
