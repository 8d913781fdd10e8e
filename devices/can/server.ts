import { serve, type Server, type SocketOptions } from "../../mod.ts";
import { type CanBus, deferredReporter, mediumOf } from "./bus.ts";
import { Controller } from "./controller.ts";

/** Options of {@link serveCan}. */
export interface CanOptions extends SocketOptions {
  /** The bus that the guest's controller is on. */
  bus: CanBus;
}

/** Serves a CAN controller for one guest. Throws if the bus's interface or the socket cannot be used. */
export function serveCan(options: CanOptions): Server {
  using setup = new DisposableStack();
  const controller = setup.use(new Controller(mediumOf(options.bus), deferredReporter(options.onError)));
  return serve({ ...options, resources: setup.move(), device: (connection) => controller.createDevice(connection) });
}
