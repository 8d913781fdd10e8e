/** vhost-user-net, a learning switch with a port for each socket. */
import { NetSwitch, type Port } from "../devices/net/mod.ts";
import { SHARED_OPTIONS } from "./common/options.ts";
import { parseSwitch } from "./frame/args.ts";
import { type Backend, type BackendOptions, runBackend, UsageError } from "./frame/mod.ts";
import { dropLogger } from "./net/drops.ts";
import { PcapWriter } from "./net/pcap.ts";
import { FLAGS, portName, readPorts } from "./net/settings.ts";
import { printStatsEvery } from "./net/stats.ts";

const XDP_ADVICE =
  "If this guest attaches an XDP program, TCP will stall, because its monitor does not pass on a change of"
  + " offloads. For such a guest, use --disable guest-csum or the port's disable=guest-csum";

export const net: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-net",
  summary: "A vhost-user back end for virtio-net: a learning switch between guests and TAP interfaces.",
  usage: ["--socket-path PATH... [FLAGS]", "--port socket=PATH,KEY=VALUE,... [--port ...]... [FLAGS]"],
  flags: FLAGS,
  example: "vhost-user-net --socket-path /tmp/a.sock --socket-path /tmp/b.sock --tap tap0",
  capabilities: { type: "net" },
  start(flags, backend) {
    const { guests, taps } = readPorts(flags);
    const vm2vm = parseSwitch("--vm2vm", flags.vm2vm);
    if (!vm2vm && taps.length === 0) throw new UsageError("--vm2vm off needs --tap, or no frame goes anywhere");

    let pcap: PcapWriter | undefined;
    const network = backend.use(
      new NetSwitch({
        vm2vm,
        retries: flags["rx-retry-num"],
        retryDelayUs: flags["rx-retry-delay"],
        tapPauseMs: flags["tap-pause"],
        ageingMs: flags.ageing * 1000,
        onFrame: flags.pcap === undefined ? undefined : (frame) => pcap?.write(frame),
      }),
    );
    const ports = new Map<string, Port>();
    for (const tap of taps) {
      const log = backend.log(tap.name);
      const onError = (error: Error) => log.write("error", error.message);
      ports.set(tap.name, network.addTap({ ...tap, onFirstDrop: dropLogger(log, "tap", tap), onError }));
    }
    guests.forEach(({ address, ...settings }, index) => {
      // QEMU gives every guest the same MAC address unless it is told otherwise.
      const mac = settings.mac ?? suggestMac(index);
      const qemuDevice = (chardev: string) =>
        `-netdev vhost-user,id=net,chardev=${chardev} -device virtio-net-pci,netdev=net,mac=${mac}`;
      const port = backend.serve((options, log) =>
        network.addGuest({
          ...options,
          ...settings,
          poll: flags.poll,
          onFirstDrop: dropLogger(log, "guest", settings),
          onFixedOffloads: () => log.write("info", XDP_ADVICE),
        }), { ...address, qemuDevice });
      ports.set(portName(address), port);
    });
    // The capture is opened last, so that a start that fails leaves an earlier capture as it is.
    backend.onReady(() => {
      if (flags.pcap !== undefined) pcap = startCapture(flags.pcap, backend);
      if (flags.stats !== undefined) backend.use(printStatsEvery(flags.stats, ports, (line) => backend.print(line)));
    });
  },
};

function suggestMac(index: number): string {
  return `52:54:00:${(index + 1).toString(16).padStart(6, "0").replace(/..(?!$)/g, "$&:")}`;
}

function startCapture(path: string, backend: Backend): PcapWriter {
  const log = backend.log("pcap");
  const pcap = backend.use(new PcapWriter(path, (error) => log.write("error", error.message)));
  if (pcap.waitsForReader) log.write("info", `Waiting for a reader of ${path}`);
  return pcap;
}

if (import.meta.main) await runBackend(net);
