/** The lines of a host's GPIO chip. Each is claimed only while the guest uses it. */
import {
  GPIO_V2_LINE_FLAG_EDGE_FALLING,
  GPIO_V2_LINE_FLAG_EDGE_RISING,
  GPIO_V2_LINE_FLAG_INPUT,
  GPIO_V2_LINE_FLAG_OUTPUT,
  type Gpiochip,
  type LineRequest,
} from "../../ffi/kernel/gpio.ts";
import { Readiness, type Watch, watch } from "../../mod.ts";
import { isLineName, type Pin, type Settings, wantsEdge } from "./pin.ts";
import { DIRECTION } from "./protocol.ts";

export function hostPins(chip: Gpiochip, report: (error: unknown) => void): Pin[] {
  return chip.names.map((name, offset) => {
    // virtio wants each name to be unique, and boards often have several lines called "NC".
    const usable = isLineName(name) && chip.names.indexOf(name) === offset;
    return new HostPin(usable ? name : "", (flags, value) => chip.request(offset, flags, value), report);
  });
}

/** It is 0 for a line that is not in use. A driver may enable an interrupt without setting a direction. */
function flagsFor({ direction, irqType }: Settings): number {
  if (direction === DIRECTION.OUT) return GPIO_V2_LINE_FLAG_OUTPUT;
  const edges = (wantsEdge(irqType, 1) ? GPIO_V2_LINE_FLAG_EDGE_RISING : 0)
    | (wantsEdge(irqType, 0) ? GPIO_V2_LINE_FLAG_EDGE_FALLING : 0);
  return direction === DIRECTION.IN || edges ? GPIO_V2_LINE_FLAG_INPUT | edges : 0;
}

class HostPin implements Pin {
  readonly name: string;
  readonly #claim: (flags: number, value: number) => LineRequest;
  readonly #report: (error: unknown) => void;
  #flags = 0;
  /** It is set whenever the flags are not 0. */
  #request: LineRequest | undefined;
  #watch: Watch | undefined;

  constructor(name: string, claim: (flags: number, value: number) => LineRequest, report: (error: unknown) => void) {
    this.name = name;
    this.#claim = claim;
    this.#report = report;
  }

  read(): 0 | 1 {
    if (this.#request) return this.#request.get();
    using request = this.#claim(0, 0);
    return request.get();
  }

  configure(settings: Settings, onEdge: () => void): void {
    const flags = flagsFor(settings);
    if (flags === this.#flags) {
      if (flags === GPIO_V2_LINE_FLAG_OUTPUT) this.#request!.set(settings.value);
      return;
    }
    if (flags !== 0) {
      if (this.#request) this.#request.configure(flags, settings.value);
      else this.#request = this.#claim(flags, settings.value);
    }
    this.#flags = flags;
    this.#watch?.[Symbol.dispose]();
    this.#watch = settings.irqType ? this.#watchEdges(this.#request!, onEdge) : undefined;
    if (flags === 0) {
      this.#request![Symbol.dispose]();
      this.#request = undefined;
    }
  }

  #watchEdges(request: LineRequest, onEdge: () => void): Watch {
    // Edges from earlier settings are of no interest.
    request.takeEdges();
    const edges = watch(request.fd.raw, () => {
      for (let count = request.takeEdges(); count > 0; count--) onEdge();
    }, (error) => {
      // The fd of a chip that has been unplugged is ready for ever.
      edges[Symbol.dispose]();
      this.#report(error);
    });
    edges.want(Readiness.READABLE);
    return edges;
  }
}
