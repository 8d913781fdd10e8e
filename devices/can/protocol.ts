/** The messages of the device: virtio 1.4, CAN Device. */
import { type Chain, le16, le32, struct, u8 } from "../../mod.ts";
import { type CanFrame, frameFault, MAX_FD_LENGTH } from "./frame.ts";

export const TX_QUEUE = 0;
export const RX_QUEUE = 1;

export const VIRTIO_CAN_F_CAN_CLASSIC = 1n << 0n;
export const VIRTIO_CAN_F_CAN_FD = 1n << 1n;
export const VIRTIO_CAN_F_RTR_FRAMES = 1n << 2n;
export const VIRTIO_CAN_F_LATE_TX_ACK = 1n << 3n;

export const VirtioCanConfig = struct({ status: le16 });
export const VIRTIO_CAN_S_CTRL_BUSOFF = 1;

export const VirtioCanControlOut = struct({ msg_type: le16 });
export const VIRTIO_CAN_SET_CTRL_MODE_START = 0x0201;
export const VIRTIO_CAN_SET_CTRL_MODE_STOP = 0x0202;

const VIRTIO_CAN_RESULT_OK = 0;
const VIRTIO_CAN_RESULT_NOT_OK = 1;

/** `virtio_can_tx_out` and `virtio_can_rx` both begin like this. The frame's data, `sdu`, follows. */
const FrameHeader = struct({
  msg_type: le16,
  length: le16,
  reserved_classic_dlc: u8,
  padding: u8,
  reserved_xl_priority: le16,
  flags: le32,
  can_id: le32,
});
const HEADER_SIZE = FrameHeader.size;
const { msg_type: MSG_TYPE, length: LENGTH, flags: FLAGS, can_id: CAN_ID } = FrameHeader.offsets;
const VIRTIO_CAN_TX = 0x0001;
const VIRTIO_CAN_RX = 0x0101;
const VIRTIO_CAN_FLAGS_RTR = 0x2000;
const VIRTIO_CAN_FLAGS_FD = 0x4000;
const VIRTIO_CAN_FLAGS_EXTENDED = 0x8000;
const KNOWN_FLAGS = VIRTIO_CAN_FLAGS_RTR | VIRTIO_CAN_FLAGS_FD | VIRTIO_CAN_FLAGS_EXTENDED;

const txHeader = new DataView(new ArrayBuffer(HEADER_SIZE));
const rxHeader = new DataView(FrameHeader.encode({ msg_type: VIRTIO_CAN_RX }).buffer);

/** Reads a `virtio_can_tx_out`. Returns its frame, or what is wrong with it. */
export function readFrame(request: Chain): CanFrame | string {
  if (request.readable < HEADER_SIZE || request.writable === 0) return "its buffers are too short";
  request.readInto(txHeader, 0, HEADER_SIZE);
  const type = txHeader.getUint16(MSG_TYPE, true);
  const length = txHeader.getUint16(LENGTH, true);
  const flags = txHeader.getUint32(FLAGS, true);
  const rtr = (flags & VIRTIO_CAN_FLAGS_RTR) !== 0;
  if (type !== VIRTIO_CAN_TX) return `its message type is ${type}`;
  if (flags & ~KNOWN_FLAGS) return `it has unknown flags, 0x${flags.toString(16)}`;
  if (length > MAX_FD_LENGTH || (!rtr && length > request.readable)) return `it does not have ${length} bytes`;
  const frame = {
    id: txHeader.getUint32(CAN_ID, true),
    data: rtr ? new Uint8Array(length) : request.read(length),
    extended: (flags & VIRTIO_CAN_FLAGS_EXTENDED) !== 0,
    fd: (flags & VIRTIO_CAN_FLAGS_FD) !== 0,
    rtr,
  };
  return frameFault(frame) ?? frame;
}

/** Writes a `virtio_can_rx`. If the buffer is too short, it writes nothing and returns false. */
export function writeFrame(buffer: Chain, { id, data, extended, fd, rtr }: CanFrame): boolean {
  if (buffer.writable < HEADER_SIZE + data.length) return false;
  const flags = (extended ? VIRTIO_CAN_FLAGS_EXTENDED : 0) | (fd ? VIRTIO_CAN_FLAGS_FD : 0)
    | (rtr ? VIRTIO_CAN_FLAGS_RTR : 0);
  rxHeader.setUint16(LENGTH, data.length, true);
  rxHeader.setUint32(FLAGS, flags, true);
  rxHeader.setUint32(CAN_ID, id, true);
  buffer.write(rxHeader, 0, HEADER_SIZE);
  // Linux drops a remote request unless these bytes are there too. They are zeros then.
  buffer.write(data);
  return true;
}

/** Writes a `virtio_can_tx_in` or a `virtio_can_control_in`. Each has only the one byte `result`. */
export function writeResult(request: Chain, ok: boolean): void {
  request.writeUint8(ok ? VIRTIO_CAN_RESULT_OK : VIRTIO_CAN_RESULT_NOT_OK);
}
