// An engine controller on a virtual CAN bus, which answers OBD-II requests for the engine's speed.
// Attach a guest with: -chardev socket,id=can,path=SOCKET
//   -device vhost-user-test-device-pci,chardev=can,virtio-id=36,num_vqs=3,config_size=16
// In it, run: ip link set can0 up; candump can0 & cansend can0 7DF#02010C
import { CanBus, serveCan } from "../devices/can/mod.ts";

const REQUEST_ID = 0x7df;
const RESPONSE_ID = 0x7e8;
const CURRENT_DATA = 0x01;
const ENGINE_SPEED = 0x0c;
const RPM = 2500;

if (Deno.args.length !== 1) {
  console.error("Usage: deno run --allow-ffi ecu.ts SOCKET");
  Deno.exit(2);
}

const bus = new CanBus();
await using _server = serveCan({ socketPath: Deno.args[0], bus, onError: (error) => console.error(error.message) });
using ecu = bus.join();
for (const signal of ["SIGINT", "SIGTERM"] as const) Deno.addSignalListener(signal, () => ecu.close());

for await (const { id, extended, data: [, service, parameter] } of ecu) {
  if (id !== REQUEST_ID || extended || service !== CURRENT_DATA || parameter !== ENGINE_SPEED) continue;
  // The speed goes in quarters of a revolution a minute.
  const data = Uint8Array.of(4, 0x40 + service, parameter, RPM * 4 >> 8, RPM * 4 & 0xff, 0, 0, 0);
  await ecu.send({ id: RESPONSE_ID, data }).catch((error) => console.error(error.message));
}
