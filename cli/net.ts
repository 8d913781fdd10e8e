/** vhost-user-net, a learning switch with a port for each socket. */
import { DEFAULT_QUEUE_PAIRS } from "../devices/net/guest_port.ts";
import { NetSwitch, type Port } from "../devices/net/mod.ts";
import { DEFAULT_MTU } from "../devices/net/port.ts";
import {
  DEFAULT_AGEING_MS,
  DEFAULT_RETRIES,
  DEFAULT_RETRY_DELAY_US,
  DEFAULT_TAP_PAUSE_MS,
  MAX_TAP_PAUSE_MS,
} from "../devices/net/switch.ts";
import { parseSwitch, UsageError } from "./frame/args.ts";
import { addressName, backendProgram, type Service } from "./frame/backend.ts";
import { type Log, printLine, STDOUT } from "./frame/log.ts";
import { type Program, runProgram } from "./frame/program.ts";
import { dropLogger } from "./net/drops.ts";
import { PcapWriter } from "./net/pcap.ts";
import { readPorts } from "./net/settings.ts";

const DAY_SECONDS = 86_400;
const XDP_ADVICE =
  "If this guest attaches an XDP program, TCP will stall, because its monitor does not pass on a change of"
  + " offloads. For such a guest, use --disable guest-csum or the port's disable=guest-csum";

export const net: Program = backendProgram({
  name: "vhost-user-net",
  summary: "A vhost-user back end for virtio-net: a learning switch between guests and TAP interfaces.",
  usage: ["--socket-path PATH... [FLAGS]", "--port socket=PATH,KEY=VALUE,... [--port ...]... [FLAGS]"],
  flags: {
    "socket-path": { value: "PATH", repeatable: true, help: "A port: the vhost-user socket to create" },
    "port": {
      value: "KEY=VALUE,...",
      repeatable: true,
      help: "A port with keys of its own: socket, vlan, vlan-strip, mtu, queue-pairs, disable, mac, spoof-check",
    },
    "fd": { value: "N", repeatable: true, help: "A port: an inherited socket, connected or listening" },
    "tap": { value: "NAME[,KEY=VALUE]", repeatable: true, help: "An uplink, with the keys vlan, vlan-strip, mtu" },
    "vlan-strip": { value: "on|off", help: "Whether access ports remove the tag on the way out (default: on)" },
    "mtu": { value: "BYTES", help: `The largest packet (default: ${DEFAULT_MTU})` },
    "queue-pairs": { value: "N", help: `The most that a guest may use (default: ${DEFAULT_QUEUE_PAIRS})` },
    "disable": { value: "NAME+...", help: "Features not to offer, such as offloads, guest-tso4 or mrg-rxbuf" },
    "vm2vm": { value: "on|off", help: "If off, guests' frames go only to the uplinks (default: on)" },
    "rx-retry-num": { value: "N", help: `More tries for a frame whose receiver is full (default: ${DEFAULT_RETRIES})` },
    "rx-retry-delay": { value: "µS", help: `The time between those tries (default: ${DEFAULT_RETRY_DELAY_US})` },
    "tap-pause": {
      value: "MS",
      help: `The longest that an uplink waits for a full guest (default: ${DEFAULT_TAP_PAUSE_MS})`,
    },
    "ageing": { value: "SECONDS", help: `How long an address is remembered (default: ${DEFAULT_AGEING_MS / 1000})` },
    "poll": { help: "Spin on the rings instead of sleeping" },
    "stats": { value: "SECONDS", help: "Print each port's counters this often, and at the end" },
    "pcap": { value: "FILE", help: "Write every frame that enters the switch" },
  },
  example: "  vhost-user-net --socket-path /tmp/a.sock --socket-path /tmp/b.sock --tap tap0",
  capabilities: { type: "net" },
  plan(args) {
    const { guests, taps } = readPorts(args);
    const statsSeconds = args.integer("stats", 1, DAY_SECONDS);
    const options = {
      vm2vm: parseSwitch("--vm2vm", args.get("vm2vm") ?? "on"),
      retries: args.integer("rx-retry-num", 0, 1_000_000),
      retryDelayUs: args.integer("rx-retry-delay", 0, 1_000_000),
      tapPauseMs: args.integer("tap-pause", 0, MAX_TAP_PAUSE_MS),
      ageingMs: (args.integer("ageing", 1, DAY_SECONDS) ?? DEFAULT_AGEING_MS / 1000) * 1000,
    };
    if (!options.vm2vm && taps.length === 0) throw new UsageError("--vm2vm off needs --tap, or no frame goes anywhere");
    const ports = new Map<string, Port>();
    let network: NetSwitch;
    let logOf: (source: string) => Log;

    const services = guests.map(({ address, ...settings }, index): Service => ({
      address,
      // QEMU gives every guest the same address unless told otherwise.
      qemuDevice: (chardev) =>
        `-netdev vhost-user,id=net,chardev=${chardev} -device virtio-net-pci,netdev=net,mac=${
          settings.mac ?? suggestMac(index)
        }`,
      serve(socket) {
        const log = logOf(addressName(address));
        const port = network.addGuest({
          ...socket,
          ...settings,
          poll: args.has("poll"),
          onFirstDrop: dropLogger(log, "guest", settings),
          onFixedOffloads: () => log.write("info", XDP_ADVICE),
        });
        ports.set(addressName(address), port);
        return port;
      },
    }));
    return {
      services,
      start(running, logFor) {
        logOf = logFor;
        const reporter = (source: string) => {
          const log = logFor(source);
          return (error: Error) => log.write("error", error.message);
        };
        let pcap: PcapWriter | undefined;
        network = running.use(
          new NetSwitch({ ...options, onFrame: args.has("pcap") ? (frame) => pcap?.write(frame) : undefined }),
        );
        for (const tap of taps) {
          const onFirstDrop = dropLogger(logFor(tap.name), "tap", tap);
          ports.set(tap.name, network.addTap({ ...tap, onFirstDrop, onError: reporter(tap.name) }));
        }
        // This comes last, so that a start that fails leaves an earlier capture as it is.
        return () => {
          if (args.has("pcap")) pcap = running.use(new PcapWriter(args.get("pcap")!, reporter("pcap")));
          if (pcap?.waitsForReader) logFor("pcap").write("info", `Waiting for a reader of ${args.get("pcap")}`);
          if (statsSeconds === undefined) return;
          running.defer(() => printStats(ports));
          running.adopt(setInterval(() => printStats(ports), statsSeconds * 1000), clearInterval);
        };
      },
    };
  },
});

function suggestMac(index: number): string {
  return `52:54:00:${(index + 1).toString(16).padStart(6, "0").replace(/..(?!$)/g, "$&:")}`;
}

function printStats(ports: ReadonlyMap<string, Port>): void {
  for (const [name, { up, counters: { framesIn, bytesIn, framesOut, bytesOut, drops } }] of ports) {
    const causes = Object.entries(drops).filter(([, count]) => count > 0).map((entry) => entry.join("="));
    printLine(
      `${name}: ${
        up ? "up" : "down"
      }, in ${framesIn} frames ${bytesIn} bytes, out ${framesOut} frames ${bytesOut} bytes,`
        + ` drops ${causes.join(" ") || "none"}`,
      STDOUT,
    );
  }
}

if (import.meta.main) await runProgram(net, Deno.args);
