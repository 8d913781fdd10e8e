import type { I2cMessage } from "../../ffi/kernel/i2c.ts";
import { checkType, guarded, inContext } from "../../mod.ts";
import type { Target } from "./router.ts";

/**
 * A virtual chip. Either function may be `async`, and the bus then waits for it. If one is missing or throws, the message
 * fails. A message without data, which is how a driver looks for a chip, succeeds without a call.
 */
export interface I2cChip {
  /** The guest has written `data`, which has at least one byte. Return `false` to refuse it, as with a NACK. */
  write?(data: Uint8Array): unknown;
  /**
   * The guest reads `length` bytes. Return them, or `false` to refuse. Further bytes are dropped, and missing ones read
   * as 0xff.
   */
  read?(length: number): Uint8Array | readonly number[] | false | Promise<Uint8Array | readonly number[] | false>;
}

/** What a bus reads while no chip pulls it low. */
const IDLE_BYTE = 0xff;

export function chipTarget(chip: I2cChip): Target {
  return async (messages, report) => {
    let done = 0;
    try {
      while (done < messages.length && await send(chip, messages[done])) done++;
    } catch (error) {
      const action = `The I2C chip at 0x${messages[done].address.toString(16)} failed`;
      // `guarded` marks the error as the program's own, so that it is printed if there is no `onError`.
      guarded(() => {
        throw error;
      }, (cause) => report(inContext(action, cause)))();
    }
    return done;
  };
}

/** Resolves with whether the chip accepted the message. */
async function send(chip: I2cChip, { read, data }: I2cMessage): Promise<boolean> {
  if (data.length === 0) return true;
  if (!read) return chip.write !== undefined && await chip.write(data) !== false;
  const answer = chip.read ? await chip.read(data.length) : false;
  if (answer === false) return false;
  const isBytes = answer instanceof Uint8Array || (Array.isArray(answer) && answer.every((n) => n === (n & 0xff)));
  checkType("read from a chip", "read()", answer, isBytes, "a Uint8Array, an array of bytes or false");
  data.fill(IDLE_BYTE).set(answer.slice(0, data.length));
  return true;
}
