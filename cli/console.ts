/** vhost-user-console, which takes the flags of vhost-device-console. */
import { serveConsole } from "../devices/console/mod.ts";
import { restartWarning, VERSION } from "./common/options.ts";
import { PortSocket } from "./console/port_socket.ts";
import { FLAGS, readGuests } from "./console/settings.ts";
import { attachTerminal } from "./console/terminal.ts";
import { type BackendOptions, runBackend, UsageError } from "./frame/mod.ts";

const options: BackendOptions<typeof FLAGS> = {
  name: "vhost-user-console",
  version: VERSION,
  summary:
    "A vhost-user back end for virtio-console: a guest's console and serial ports, on this terminal or on sockets.",
  usage: [
    "--socket-path PATH [--uds-path PATH] [--port KEY=VALUE,...]... [FLAGS]",
    "--socket-path PATH --backend network [--tcp-port PORT] [--socket-count N] [FLAGS]",
  ],
  flags: FLAGS,
  example: "vhost-user-console --socket-path /tmp/console.sock --port name=org.example.agent,uds-path=/tmp/agent.sock",
  capabilities: { type: "console" },
  clientWarning: restartWarning("QEMU 11.1 aborts when it reconnects"),
  start(flags, backend) {
    if (flags.postcopy) throw new UsageError("--postcopy is not supported: a guest with this device cannot migrate");
    const guests = readGuests(flags);
    // These are disposed of after the servers, and so pass on all that the guests have written.
    const hostEnds = backend.use(new AsyncDisposableStack());
    backend.numberedSockets(guests.length).forEach((socket, i) => {
      const ports = guests[i];
      const settings = { ports, rowsFirst: flags["rows-first"], maxQueueSize: flags["max-queue-size"] };
      const qemuDevice = (chardev: string) =>
        `-device vhost-user-test-device-pci,chardev=${chardev},virtio-id=3,num_vqs=${
          2 * ports.length + 2
        },config_size=12`;
      const server = backend.serve((options) => serveConsole({ ...options, ...settings }), { ...socket, qemuDevice });
      const log = backend.log(socket.socketPath);
      for (const [id, { host }] of ports.entries()) {
        if (host === "terminal") backend.onReady(() => void hostEnds.use(attachTerminal(server.ports[id], backend)));
        else log.write("info", `Port ${id} is on ${hostEnds.use(new PortSocket(server.ports[id], host, log)).address}`);
      }
    });
  },
};

export { options as console };

if (import.meta.main) await runBackend(options);
