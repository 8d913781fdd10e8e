/** The virtio device: the driver's requests, and its interrupts. */
import { type Chain, type Connection, type Device, GuestError } from "../../mod.ts";
import { type Pin, type Settings, UNUSED } from "./pin.ts";
import {
  Config,
  DIRECTION,
  EVENTQ,
  IRQ_STATUS,
  IRQ_TYPE,
  IrqRequest,
  IrqResponse,
  MSG,
  Request,
  Response,
  STATUS,
  VIRTIO_GPIO_F_IRQ,
  VIRTIO_ID_GPIO,
} from "./protocol.ts";

/** How many buffers of the event queue are taken before other queues get a turn. */
const BURST = 64;

interface Line {
  readonly pin: Pin;
  settings: Settings;
  /** An edge has come, and the driver has not been told yet. */
  latched: boolean;
  /** The driver's buffer for the next interrupt. Without one, the interrupt is masked. */
  buffer?: Chain;
}

export function gpioDevice(pins: readonly Pin[], connection: Connection, report: (error: unknown) => void): Device {
  const lines = pins.map((pin): Line => ({ pin, settings: UNUSED, latched: false }));
  const named = pins.some(({ name }) => name !== "");
  const names = new TextEncoder().encode(named ? pins.map(({ name }) => `${name}\0`).join("") : "");

  function lineAt(gpio: number): Line {
    if (gpio >= lines.length) throw new GuestError(`Cannot use GPIO line ${gpio}: the last is ${lines.length - 1}`);
    return lines[gpio];
  }

  function answer(request: Chain): void {
    const { type, gpio, value } = request.readStruct(Request);
    const wantsNames = type === MSG.GET_LINE_NAMES && named;
    const size = wantsNames ? 1 + names.length : Response.size;
    if (request.writable < size) {
      throw new GuestError(`the response has ${size} bytes, and room for ${request.writable}`);
    }
    if (wantsNames) {
      request.writeUint8(STATUS.OK);
      return request.write(names);
    }
    try {
      request.writeStruct(Response, { status: STATUS.OK, value: execute(type, gpio, value) ?? 0 });
    } catch (error) {
      request.writeStruct(Response, { status: STATUS.ERR });
      report(error);
    }
  }

  function execute(type: number, gpio: number, value: number): number | void {
    const line = lineAt(gpio);
    const refuse = (reason: string): never => {
      throw new GuestError(`Cannot serve message ${type} for GPIO line ${gpio}: ${reason}`);
    };
    const oneOf = (values: number[]) => values.includes(value) ? value : refuse(`its value, ${value}, is not valid`);
    const change = (changes: Partial<Settings>) => {
      const settings = { ...line.settings, ...changes };
      if (settings.direction === DIRECTION.OUT && settings.irqType) refuse("an output cannot have an interrupt");
      configure(line, settings);
    };
    switch (type) {
      case MSG.GET_DIRECTION:
        return line.settings.direction;
      case MSG.SET_DIRECTION:
        return change(value === DIRECTION.NONE ? UNUSED : { direction: oneOf(Object.values(DIRECTION)) });
      case MSG.GET_VALUE:
        return line.pin.read();
      case MSG.SET_VALUE:
        return change({ value: oneOf([0, 1]) });
      case MSG.SET_IRQ_TYPE:
        if (!(connection.features & VIRTIO_GPIO_F_IRQ)) refuse("the driver has not accepted VIRTIO_GPIO_F_IRQ");
        return change({ irqType: oneOf(Object.values(IRQ_TYPE)) });
      default:
        refuse("the device has no such message");
    }
  }

  function configure(line: Line, settings: Settings): void {
    line.pin.configure(settings, () => {
      line.latched = true;
      notify(line);
    });
    if (settings.irqType !== line.settings.irqType) line.latched = false;
    line.settings = settings;
    notify(line);
  }

  /** A level is never latched: it counts only for as long as it lasts. */
  function isPending({ pin, settings: { irqType }, latched }: Line): boolean {
    if (irqType & IRQ_TYPE.EDGE_BOTH) return latched;
    try {
      return pin.read() === (irqType === IRQ_TYPE.LEVEL_HIGH ? 1 : 0);
    } catch (error) {
      report(error);
      return false;
    }
  }

  /** Returns the line's buffer if its interrupt is pending or has been disabled. */
  function notify(line: Line): void {
    const { buffer } = line;
    const enabled = line.settings.irqType !== IRQ_TYPE.NONE;
    if (!buffer || (enabled && !isPending(line))) return;
    line.buffer = undefined;
    line.latched = false;
    giveBack(buffer, enabled ? IRQ_STATUS.VALID : IRQ_STATUS.INVALID);
  }

  /** This runs inside a script's or another guest's change of a line, so it must not throw if the buffer's memory is gone. */
  function giveBack(buffer: Chain, status: number): void {
    try {
      if (buffer.writable > 0) buffer.writeStruct(IrqResponse, { status });
    } catch (error) {
      report(error);
    }
    connection.queues[EVENTQ].complete(buffer);
    // Linux warns if it enables an interrupt again before the old buffer is back, so that goes ahead of the response.
    connection.queues[EVENTQ].flush();
  }

  function unmask(buffer: Chain): void {
    try {
      const { gpio } = buffer.readStruct(IrqRequest);
      const line = lineAt(gpio);
      const fault = line.buffer
        ? "it has a buffer already"
        : buffer.writable === 0 && "there is no room for the status";
      if (fault) throw new GuestError(`Cannot unmask GPIO line ${gpio}: ${fault}`);
      line.buffer = buffer;
      notify(line);
    } catch (error) {
      giveBack(buffer, IRQ_STATUS.INVALID);
      report(error);
    }
  }

  function releaseLines(): void {
    for (const line of lines) configure(line, UNUSED);
  }

  return {
    deviceId: VIRTIO_ID_GPIO,
    features: VIRTIO_GPIO_F_IRQ,
    config: Config.encode({ ngpio: lines.length, gpio_names_size: names.length }),
    queues: [answer, {
      onAvailable(queue) {
        for (let left = BURST, buffer; left > 0 && (buffer = queue.take()); left--) unmask(buffer);
      },
    }],
    onQueueDisable(queue) {
      if (queue.index !== EVENTQ) return;
      for (const line of lines) {
        if (line.buffer) queue.putBack(line.buffer);
        line.buffer = undefined;
      }
    },
    onReset: releaseLines,
    onClose: releaseLines,
  };
}
