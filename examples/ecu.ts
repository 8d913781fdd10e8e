// An engine controller on a virtual CAN bus, which answers OBD-II requests for the engine's speed.
// Run it with: deno run --allow-ffi ecu.ts SOCKET
// Attach a guest with: -chardev socket,id=can,path=SOCKET
//   -device vhost-user-test-device-pci,chardev=can,virtio-id=36,num_vqs=3,config_size=16
// In the guest, run: ip link set can0 up; candump can0 & cansend can0 7DF#02010C
import { type Log, runBackend } from "../cli/frame/mod.ts";
import { CanBus, serveCan } from "../devices/can/mod.ts";
import { be16, bytes, struct, u8 } from "../mod.ts";

const REQUEST_ID = 0x7df;
const RESPONSE_ID = 0x7e8;
const SHOW_CURRENT_DATA = 0x01;
const POSITIVE_RESPONSE = 0x40;
const PID_ENGINE_SPEED = 0x0c;
const RPM = 2500;

/** `length` counts the bytes that follow it, without the padding. */
const Request = struct({ length: u8, service: u8, pid: u8 });
/** The speed is in quarters of a revolution a minute. */
const Response = struct({ length: u8, service: u8, pid: u8, speed: be16, padding: bytes(3) });

async function answerRequests(ecu: ReturnType<CanBus["join"]>, log: Log): Promise<void> {
  for await (const { id, extended, data } of ecu) {
    if (id !== REQUEST_ID || extended || data.length < Request.size) continue;
    const { service, pid } = Request.decode(data);
    if (service !== SHOW_CURRENT_DATA || pid !== PID_ENGINE_SPEED) continue;
    const response = Response.encode({ length: 4, service: POSITIVE_RESPONSE + service, pid, speed: RPM * 4 });
    await ecu.send({ id: RESPONSE_ID, data: response }).catch((error) => log.write("error", error.message));
  }
}

await runBackend({
  name: "ecu.ts",
  positionals: ["socket-path"],
  capabilities: { type: "can" },
  start(_flags, backend) {
    const bus = new CanBus();
    backend.serve((options) => serveCan({ ...options, bus }));
    const ecu = backend.use(bus.join());
    backend.onReady(() => answerRequests(ecu, backend.log()));
  },
});
