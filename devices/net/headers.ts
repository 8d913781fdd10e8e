/** The headers of a frame as it lies in a buffer: virtio's, and then those of the network. */
import { be16, be32, bytes, type Field, le16, struct, u8 } from "../../mod.ts";

/** virtio 1.4, 5.1.9 Device Operation. A legacy driver without VIRTIO_NET_F_MRG_RXBUF has no `num_buffers`. */
export const VirtioNetHdr = struct({
  flags: u8,
  gso_type: u8,
  hdr_len: le16,
  gso_size: le16,
  csum_start: le16,
  csum_offset: le16,
  num_buffers: le16,
});

/** A MAC address, whose value is a 48-bit number such as `0x525400123456`. */
export const macAddress: Field<number> = {
  size: 6,
  read: (view, offset) => be16.read(view, offset) * 2 ** 32 + be32.read(view, offset + be16.size),
  write(view, offset, address) {
    be16.write(view, offset, Math.floor(address / 2 ** 32));
    be32.write(view, offset + be16.size, address >>> 0);
  },
};

export const BROADCAST = 0xffff_ffff_ffff;

/** IEEE 802.3. */
export const EthernetHeader = struct({ destination: macAddress, source: macAddress, type: be16 });

/** IEEE 802.1Q. This follows a type that announces a tag. The low 12 bits of `tci` are the VLAN. */
export const VlanHeader = struct({ tci: be16, type: be16 });

export const ETHERTYPE_IPV4 = 0x0800;
export const ETHERTYPE_IPV6 = 0x86dd;
export const ETHERTYPE_RARP = 0x8035;
export const IPPROTO_TCP = 6;
export const IPPROTO_UDP = 17;

/** RFC 791, without options. The low 4 bits of `version_ihl` are the header's length in 32-bit words. */
export const Ipv4Header = struct({
  version_ihl: u8,
  type_of_service: u8,
  total_length: be16,
  identification: be16,
  flags_fragment_offset: be16,
  time_to_live: u8,
  protocol: u8,
  header_checksum: be16,
  source: be32,
  destination: be32,
});

/** RFC 8200. */
export const Ipv6Header = struct({
  version_class_flow: be32,
  payload_length: be16,
  next_header: u8,
  hop_limit: u8,
  source: bytes(16),
  destination: bytes(16),
});

/** The start of a TCP or UDP header. */
export const Ports = struct({ source: be16, destination: be16 });

/** RFC 9293, without options. The high 4 bits of `data_offset` are the header's length in 32-bit words. */
export const TcpHeader = struct({
  ports: Ports,
  sequence_number: be32,
  acknowledgment_number: be32,
  data_offset: u8,
  flags: u8,
  window: be16,
  checksum: be16,
  urgent_pointer: be16,
});

/** RFC 826 and RFC 903, for Ethernet and IPv4. */
export const ArpPacket = struct({
  hrd: be16,
  pro: be16,
  hln: u8,
  pln: u8,
  op: be16,
  sha: macAddress,
  spa: be32,
  tha: macAddress,
  tpa: be32,
});
