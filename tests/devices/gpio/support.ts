/** A GPIO driver that shares no code with the device. */
import assert from "node:assert/strict";
import { Driver } from "../../../mod.ts";
import { cat, u16, u32 } from "../../support/mod.ts";

export const F_IRQ = 1n;
export const [GET_NAMES, GET_DIRECTION, SET_DIRECTION, GET_VALUE, SET_VALUE, SET_IRQ_TYPE] = [1, 2, 3, 4, 5, 6];
export const [NONE, OUT, IN] = [0, 1, 2];
export const [RISING, FALLING, BOTH, HIGH, LOW] = [1, 2, 3, 4, 8];
export const [OK, ERR] = [0, 1];
export const [INVALID, VALID] = [0, 1];

export const message = (type, line, value = 0) => cat(u16(type, line), u32(value));

export class GpioGuest {
  constructor(driver) {
    this.driver = driver;
  }

  static async attach(socketPath, features = F_IRQ) {
    return new GpioGuest(await Driver.attach(socketPath, { features }));
  }

  /** Resolves with the status and the value. */
  async tryAsk(type, line, value = 0) {
    return [...await this.driver.queues[0].request([message(type, line, value)], 2)];
  }

  async ask(type, line, value = 0) {
    const [status, result] = await this.tryAsk(type, line, value);
    assert.equal(status, OK);
    return result;
  }

  async output(line, value) {
    await this.ask(SET_VALUE, line, value);
    await this.ask(SET_DIRECTION, line, OUT);
  }

  async names() {
    const size = new DataView((await this.driver.frontend.readConfig(4, 4)).slice().buffer).getUint32(0, true);
    const answer = await this.driver.queues[0].request([message(GET_NAMES, 0)], 1 + size);
    assert.deepEqual([answer[0], answer.length], [OK, 1 + size]);
    return new TextDecoder().decode(answer.subarray(1)).split("\0").slice(0, -1);
  }

  /** Resolves with the status once the buffer comes back. */
  unmask(line) {
    const status = this.driver.queues[1].request([u16(line)], 1).then(([status]) => status);
    status.catch(() => {});
    return status;
  }

  /** Asserts that the device keeps a buffer, even after it has had the time to answer a few requests. */
  async assertHeld(status) {
    let returned = false;
    status.then(() => returned = true, () => {});
    for (let i = 0; i < 4; i++) await this.ask(GET_DIRECTION, 0);
    assert.equal(returned, false);
  }

  [Symbol.asyncDispose]() {
    return this.driver[Symbol.asyncDispose]();
  }
}
