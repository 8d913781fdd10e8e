/** The virtio device (virtio 1.4, 5.16 I2C Adapter Device). It gathers the driver's requests into transfers. */
import type { I2cMessage } from "../../ffi/kernel/i2c.ts";
import { type Chain, type Connection, type Device, GuestError, le16, le32, struct } from "../../mod.ts";
import type { Router } from "./router.ts";

const VIRTIO_ID_I2C_ADAPTER = 34;
const VIRTIO_I2C_F_ZERO_LENGTH_REQUEST = 1n << 0n;
const VIRTIO_I2C_FLAGS_FAIL_NEXT = 1 << 0;
const VIRTIO_I2C_FLAGS_M_RD = 1 << 1;
const [VIRTIO_I2C_MSG_OK, VIRTIO_I2C_MSG_ERR] = [0, 1];
const OutHeader = struct({ addr: le16, padding: le16, flags: le32 });

/** The most that Linux's `struct i2c_msg` can hold. */
const MAX_MESSAGE_BYTES = 65_535;
/** The most that Linux's I2C_RDWR takes. */
const MAX_MESSAGES = 42;
/** How long the start of a group waits for its end. Linux never sends the end of one that does not fit on the ring. */
const GROUP_TIMEOUT_MS = 1000;

interface Request {
  /** A malformed request has none. */
  readonly message?: I2cMessage;
  /** The next request belongs to the same group. */
  readonly failNext: boolean;
}

export function i2cDevice(router: Router, connection: Connection, report: (error: unknown) => void): Device {
  /** The requests of the group that is being gathered. */
  let group: (Request & { settle(succeeded: boolean): void })[] = [];
  let timer: ReturnType<typeof setTimeout> | undefined;
  /** Resolves when the last transfer has ended, with whether the request after it must fail. */
  let previous = Promise.resolve(false);
  const closing = new AbortController();

  function parse(chain: Chain): Request {
    const { addr, flags } = chain.readable >= OutHeader.size ? chain.readStruct(OutHeader) : { addr: -1, flags: 0 };
    const failNext = (flags & VIRTIO_I2C_FLAGS_FAIL_NEXT) !== 0;
    const read = (flags & VIRTIO_I2C_FLAGS_M_RD) !== 0;
    const [length, surplus] = read ? [chain.writable - 1, chain.readable] : [chain.readable, chain.writable - 1];
    const refuse = (reason: string) => (report(new GuestError(`Cannot send an I2C message: ${reason}`)), { failNext });

    if (!(connection.features & VIRTIO_I2C_F_ZERO_LENGTH_REQUEST)) {
      return refuse("the driver has not accepted VIRTIO_I2C_F_ZERO_LENGTH_REQUEST");
    }
    if (addr < 0 || chain.writable === 0) return refuse("its header or the room for its status is missing");
    if (addr & ~0xfe) return refuse(`0x${addr.toString(16)} does not hold a 7-bit address`);
    if (flags >>> 2) return refuse(`it has unknown flags, 0x${flags.toString(16)}`);
    if (surplus > 0) return refuse(`it is a ${read ? "read" : "write"}, and has a buffer for the other direction`);
    if (length > MAX_MESSAGE_BYTES) return refuse(`it has ${length} bytes, and the limit is ${MAX_MESSAGE_BYTES}`);
    return {
      failNext,
      message: { address: addr >> 1, read, data: read ? new Uint8Array(length) : chain.read(length) },
    };
  }

  async function serveRequest(chain: Chain): Promise<void> {
    const request = parse(chain);
    const { promise, resolve: settle } = Promise.withResolvers<boolean>();
    group.push({ ...request, settle });
    if (!request.failNext || group.length >= Math.min(MAX_MESSAGES, connection.queues[0].size)) endGroup();
    else timer ??= setTimeout(endGroup, GROUP_TIMEOUT_MS);

    const succeeded = await promise;
    if (request.message?.read) chain.write(request.message.data);
    if (chain.writable === 0) return;
    chain.writeOffset += chain.writable - 1;
    chain.writeUint8(succeeded ? VIRTIO_I2C_MSG_OK : VIRTIO_I2C_MSG_ERR);
  }

  /** Makes one transfer of the requests that have been gathered, after all earlier transfers. */
  function endGroup(): void {
    const requests = group;
    group = [];
    clearTimeout(timer);
    timer = undefined;
    if (requests.length === 0) return;
    previous = previous.then(async (mustFail) => {
      const malformed = requests.findIndex(({ message }) => !message);
      const messages = requests.slice(0, malformed < 0 ? undefined : malformed).map(({ message }) => message!);
      const done = mustFail ? 0 : await router.transfer(messages, report, closing.signal);
      requests.forEach(({ settle }, index) => settle(index < done));
      return done < requests.length && requests.at(-1)!.failNext;
    });
  }

  return {
    deviceId: VIRTIO_ID_I2C_ADAPTER,
    features: VIRTIO_I2C_F_ZERO_LENGTH_REQUEST,
    queues: [serveRequest],
    onQueueDisable: endGroup,
    onReset: () => void (previous = previous.then(() => false)),
    onClose: () => closing.abort(),
  };
}
