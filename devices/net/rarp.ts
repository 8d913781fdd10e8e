/** After a migration, a broadcast from the guest's address shows every switch where the guest now is. */
import { be32, bytes, struct } from "../../mod.ts";
import { createFrame, type PortFrame } from "./frame.ts";
import { ArpPacket, BROADCAST, EthernetHeader, ETHERTYPE_IPV4, ETHERTYPE_RARP, macAddress } from "./headers.ts";

const ARPHRD_ETHER = 1;
const ARPOP_RREQUEST = 3;
const MIN_ETHERNET_FRAME = 60;

const RarpFrame = struct({
  ethernet: EthernetHeader,
  arp: ArpPacket,
  padding: bytes(MIN_ETHERNET_FRAME - EthernetHeader.size - ArpPacket.size),
});

/** A request for the IP address that belongs to `mac` (RFC 903). Nobody needs to answer it. */
export function rarpRequest(mac: number): PortFrame {
  return createFrame(RarpFrame.encode({
    ethernet: { destination: BROADCAST, source: mac, type: ETHERTYPE_RARP },
    arp: {
      hrd: ARPHRD_ETHER,
      pro: ETHERTYPE_IPV4,
      hln: macAddress.size,
      pln: be32.size,
      op: ARPOP_RREQUEST,
      sha: mac,
      tha: mac,
    },
  })) as PortFrame;
}
