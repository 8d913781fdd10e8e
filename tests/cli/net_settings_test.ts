/** vhost-user-net's flags and mistakes. */
import assert from "node:assert/strict";
import { UsageError } from "../../cli/frame/mod.ts";
import { net } from "../../cli/net.ts";
import { readPorts } from "../../cli/net/settings.ts";
import { spawn } from "../devices/net/support/executable.ts";
import { test } from "../support/mod.ts";
import { flagsOf, parseFlags, startWith } from "./command_line.ts";
import { sceneTest } from "./executable.ts";

const parse = (line) => parseFlags(net, line.split(" ").filter(Boolean));
const defined = (settings) => Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== undefined));

test("a port's own keys override the flags, which hold for the rest", () => {
  const { guests, taps } = readPorts(parse(
    "--mtu 9000 --vlan-strip off --queue-pairs=2 --disable csum --socket-path a --tap t0 --tap t1,vlan=3,mtu=1400"
      + " --port socket=b,vlan=7,vlan_strip=1,mtu=68,queue-pairs=128,disable=packed,mac=02:00:00:00:00:01",
  ));
  assert.deepEqual(guests.map(defined), [
    { address: { socketPath: "a" }, mtu: 9000, stripTag: false, queuePairs: 2, disableFeatures: 1n },
    {
      address: { socketPath: "b" },
      vlan: 7,
      mtu: 68,
      stripTag: true,
      queuePairs: 128,
      disableFeatures: 1n << 34n,
      mac: "02:00:00:00:00:01",
    },
  ]);
  assert.deepEqual(taps.map(defined), [
    { name: "t0", mtu: 9000, stripTag: false },
    { name: "t1", vlan: 3, mtu: 1400, stripTag: false },
  ]);
});

test("a VDUSE device is a port like a socket", () => {
  assert.deepEqual(readPorts(parse("--mtu 9000 --vduse a --port vduse=b,vlan=7")).guests.map(defined), [
    { address: { vduse: "a" }, mtu: 9000 },
    { address: { vduse: "b" }, mtu: 9000, vlan: 7 },
  ]);
});

test("each name of --disable is the specification's bit", () => {
  const names = {
    "csum": [0],
    "guest-csum": [1],
    "guest-tso4": [7],
    "guest_tso6": [8],
    "guest-ecn": [9],
    "host-tso4": [11],
    "host-tso6": [12],
    "host-ecn": [13],
    "mrg-rxbuf": [15],
    "indirect-desc": [28],
    "event-idx": [29],
    "packed": [34],
    "in-order": [35],
    "offloads": [0, 1],
    "csum+packed,mrg_rxbuf": [0, 15, 34],
  };
  for (const [name, bits] of Object.entries(names)) {
    const [{ disableFeatures }] = readPorts(parse(`--socket-path a --disable ${name}`)).guests;
    assert.equal(disableFeatures, bits.reduce((all, bit) => all | 1n << BigInt(bit), 0n), name);
  }
});

for (
  const [line, message] of Object.entries({
    "--poll": /One of --socket-path, --port and --fd is required/,
    "--tap t0": /One of --socket-path/,
    "--socket-path a --port socket=a": /Socket a is used twice/,
    "--port vlan=1": /^--port vlan=1: socket is required/,
    "--port socket=a,vduse=b": /socket cannot be used with vduse/,
    "--vduse t0 --tap t0": /Interface t0 is used twice/,
    "--port a": /not of the form key=value/,
    "--port socket=a,vlna=1": /Did you mean vlan\?/,
    "--port socket=a,vlan=0": /vlan must be a whole number from 1 to 4094/,
    "--port socket=a,vlan=4095": /from 1 to 4094/,
    "--port socket=a,vlan=1,vlan=2": /vlan is given twice/,
    "--port socket=a,mac=ff:ff:ff:ff:ff:ff": /mac must be a unicast address/,
    "--port socket=a,spoof-check=on": /spoof-check needs mac/,
    "--socket-path a --tap ,vlan=3": /name is required/,
    "--socket-path a --disable csum+": /--disable must be one of csum, /,
    "--socket-path a --mtu 67": /--mtu must be a whole number from 68 to 65535/,
    "--socket-path a --queue-pairs 129": /--queue-pairs .* from 1 to 128/,
    "--socket-path a --disable tso": /--disable must be one of csum, /,
    "--socket-path a --vlan-strip maybe": /--vlan-strip must be one of on, off/,
    "--socket-path a --tap t0 --tap t0": /Interface t0 is used twice/,
    "--socket-path a --tap t0,queue-pairs=2": /^--tap t0,queue-pairs=2: Unknown key/,
    "--fd 999": /not an fd that this process inherited/,
    "--fd 999 --client": /--fd cannot be used with --client/,
  })
) {
  test(`${line} is a mistake`, async () => {
    await assert.rejects(
      startWith(net, line.split(" ")),
      (error) => error instanceof UsageError && message.test(error.message),
    );
  });
}

test("an empty value of any key or flag is a mistake that names it", async () => {
  const keys = flagsOf(net).port.help.split(": ")[1].split(", ");
  const lines = [
    ...keys.map((key) => [key, ["--port", key === "socket" ? "socket=" : `socket=a,${key}=`]]),
    ...keys.slice(1).map((key) => [key, ["--port", `${key}= ,socket=a`]]),
    ...["vlan", "vlan-strip", "mtu"].map((key) => [key, ["--socket-path", "a", "--tap", `t0,${key}=`]]),
    ...Object.keys(flagsOf(net)).filter((name) => flagsOf(net)[name].value)
      .flatMap((
        name,
      ) => [[name, ["--port", "socket=a", `--${name}=`]], [name, ["--port", "socket=a", `--${name}`, ""]]]),
  ];
  assert.ok(keys.includes("mac") && keys.includes("disable"));
  for (const [name, argv] of lines) {
    const namesIt = (error) => error instanceof UsageError && error.message.replace(/^--\w+ \S+:/, "").includes(name);
    await assert.rejects(startWith(net, argv), namesIt, argv.join(" "));
  }
});

sceneTest("a wrong setting of the switch ends it with status 2", async (scene) => {
  for (const flag of [
    "--vm2vm off",
    "--rx-retry-num many",
    "--rx-retry-delay 1.5",
    "--tap-pause 60001",
    "--stats 0",
    "--ageing 0",
  ]) {
    const child = spawn(scene, `--socket-path a ${flag}`);
    assert.deepEqual([await child.exited(), scene.files], [2, []]);
    assert.match(child.stderr, new RegExp(`^vhost-user-net: ${flag.split(" ")[0]} (must be|off needs --tap).*\\n$`));
  }
});

sceneTest("help, version and capabilities are printed with status 0", async (scene) => {
  const [help, version, capabilities] = ["--help", "-V", "--bad --print-capabilities"].map((args) =>
    spawn(scene, args)
  );
  for (const child of [help, version, capabilities]) assert.equal(await child.exited(), 0);
  for (const flag of Object.keys(flagsOf(net))) assert.ok(help.stdout.includes(`--${flag}`), flag);
  assert.match(version.stdout, /^vhost-user-net \d+\.\d+\.\d+\n$/);
  assert.deepEqual(JSON.parse(capabilities.stdout), { type: "net" });
});

sceneTest("a start that fails says why in one line, leaves no socket, and spares an earlier capture", async (scene) => {
  Deno.writeTextFileSync(scene.dir.join("old.pcap"), "old");
  for (
    const [args, code, message] of [
      ["--pol", 2, /Did you mean --poll\?/],
      ["--pcap old.pcap --tap not/a/name", 1, /a name has 1 to 15 bytes/],
      ["--pcap old.pcap --socket-path missing/b", 1, /missing\/b/],
      ["--pcap missing/new.pcap", 1, /missing\/new\.pcap/],
    ]
  ) {
    const child = spawn(scene, `--socket-path a ${args}`);
    assert.deepEqual([await child.exited(), child.lines.length, scene.files], [code, 1, ["old.pcap"]]);
    assert.match(child.stderr, message);
  }
  assert.equal(Deno.readTextFileSync(scene.dir.join("old.pcap")), "old");
});
