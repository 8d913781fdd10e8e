/** vhost-user-vsock, which takes the flags of vhost-device-vsock. */
import { DEFAULT_BUFFER_SIZE, MAX_QUEUE_SIZE } from "../devices/vsock/limits.ts";
import { serveVsock, VsockGroup } from "../devices/vsock/mod.ts";
import { backendProgram, type Service } from "./frame/backend.ts";
import { type Program, runProgram } from "./frame/program.ts";
import { readGuests } from "./vsock/settings.ts";

export const vsock: Program = backendProgram({
  name: "vhost-user-vsock",
  summary: "A vhost-user back end for virtio-vsock: sockets between guests and the host.",
  usage: [
    "--socket PATH --uds-path PATH [FLAGS]",
    "--socket PATH --forward-cid CID [FLAGS]",
    "--vm KEY=VALUE,... [--vm KEY=VALUE,...]... [FLAGS]",
    "--config FILE [FLAGS]",
  ],
  flags: {
    "socket": { value: "PATH", help: "The same as --socket-path" },
    "guest-cid": { value: "CID", help: "The guest's address (default: 3)" },
    "uds-path": { value: "PATH", help: "The host connects to PATH, and the guest to PATH_<port>" },
    "forward-cid": { value: "CID", help: "Pass the guest's connections to this CID on the host's AF_VSOCK" },
    "forward-listen": { value: "PORT+...", help: "Pass connections to these AF_VSOCK ports to the guest" },
    "tx-buffer-size": { value: "BYTES", help: `The guest's credit on a connection (default: ${DEFAULT_BUFFER_SIZE})` },
    "queue-size": { value: "N", help: `The largest ring to accept (default: ${MAX_QUEUE_SIZE})` },
    "groups": { value: "NAME+...", help: "Guests that share a group can connect to each other (default: default)" },
    "vm": { value: "KEY=VALUE,...", repeatable: true, help: "One guest of several, with the flags above as keys" },
    "config": { value: "FILE", help: "A YAML file with such guests in a list under vms" },
  },
  example: [
    "  vhost-user-vsock --socket /tmp/vhost3.sock --guest-cid 3 --uds-path /tmp/vm3.vsock",
    "  host$  socat UNIX-LISTEN:/tmp/vm3.vsock_1234 -",
    "  guest$ echo hello | socat - VSOCK-CONNECT:2:1234",
  ].join("\n"),
  capabilities: { type: "vsock" },
  async plan(args) {
    const groups = new Map<string, VsockGroup>();
    const services = (await readGuests(args)).map(({ address, groups: names, ...settings }): Service => ({
      address,
      qemuDevice: (chardev) => `-device vhost-user-vsock-pci,chardev=${chardev}`,
      serve: (options) =>
        serveVsock({
          ...options,
          ...settings,
          groups: names.map((name) => groups.getOrInsertComputed(name, () => new VsockGroup(name))),
        }),
    }));
    return { services };
  },
});

if (import.meta.main) await runProgram(vsock, Deno.args);
