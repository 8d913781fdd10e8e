/** The host's end of a TAP interface, in a network namespace that lasts only as long as the switch. */
import { Child, debianProgram, execute, stableProgram } from "../harness/mod.ts";
import { MAKE_DATA, Station } from "./station.ts";
import { Switch } from "./switch.ts";

export const NEW_NAMESPACE = ["unshare", "--map-root-user", "--net"];

/** The reason, if this user cannot have a TAP interface in a namespace. */
export async function whyNoTap() {
  const argv = [...NEW_NAMESPACE, ...await stableProgram("ip"), "tuntap", "add", "tap0", "mode", "tap"];
  await using probe = new Child(argv, { name: "ip tuntap" });
  return (await probe.exited).success ? undefined : `no TAP in a namespace: ${probe.stderr.trim()}`;
}

export class Uplink extends Station {
  network;
  #functions;

  /** Starts a switch with `ports` and the uplink `tap0`, which has the keys `tapKeys`. */
  static async start(ports, { tapKeys = "", flags = [] } = {}) {
    const uplink = new Uplink(254);
    const { path: busybox } = await debianProgram("stable", "busybox");
    const programs = { ip: await stableProgram("ip"), socat: await stableProgram("socat"), ping: [busybox, "ping"] };
    uplink.#functions = Object.entries(programs)
      .map(([name, argv]) => `${name}() { ${argv.map((arg) => `'${arg}'`).join(" ")} "$@"; }`).join("\n");
    await using stack = new AsyncDisposableStack();
    uplink.network = stack.use(
      await Switch.start(ports, {
        flags: ["--tap", `tap0${tapKeys && `,${tapKeys}`}`, ...flags],
        wrapper: NEW_NAMESPACE,
      }),
    );
    await uplink.run(`${MAKE_DATA}; ip address add ${uplink.ipv4}/24 dev tap0; ip link set tap0 up`);
    stack.move();
    return uplink;
  }

  async run(script) {
    const { process, dir } = this.network;
    const enter = ["nsenter", "--target", `${process.pid}`, "--user", "--net", "--preserve-credentials"];
    const shell = ["bash", "-e", "-o", "pipefail", "-c", `${this.#functions}\n${script}`];
    return (await execute([...enter, ...shell], { cwd: dir.path })).trim();
  }

  [Symbol.asyncDispose]() {
    return this.network[Symbol.asyncDispose]();
  }
}
