/** Offsets of virtio 1.4, 4.2.2 MMIO Device Register Layout. A 64-bit value has its high half 4 bytes further on. */
export const MAGIC_VALUE = 0x000;
export const VERSION = 0x004;
export const DEVICE_ID = 0x008;
export const VENDOR_ID = 0x00c;
export const DEVICE_FEATURES = 0x010;
export const DEVICE_FEATURES_SEL = 0x014;
export const DRIVER_FEATURES = 0x020;
export const DRIVER_FEATURES_SEL = 0x024;
export const QUEUE_SEL = 0x030;
export const QUEUE_SIZE_MAX = 0x034;
export const QUEUE_SIZE = 0x038;
export const QUEUE_READY = 0x044;
export const QUEUE_NOTIFY = 0x050;
export const INTERRUPT_STATUS = 0x060;
export const INTERRUPT_ACK = 0x064;
export const STATUS = 0x070;
export const QUEUE_DESC = 0x080;
export const QUEUE_DRIVER = 0x090;
export const QUEUE_DEVICE = 0x0a0;
export const SHM_LEN = 0x0b0;
export const SHM_BASE = 0x0b8;
export const CONFIG_GENERATION = 0x0fc;
export const CONFIG = 0x100;
export const BLOCK_SIZE = 0x200;

export const INTERRUPT_USED_BUFFER = 1;
export const INTERRUPT_CONFIG_CHANGE = 2;
