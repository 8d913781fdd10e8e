/** Linux's virtio_can driver and can-utils on the virtual bus. Only sid has the driver and a QEMU that can attach it. */
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { Controller } from "../../devices/can/controller.ts";
import { virtualBus } from "../../devices/can/virtual_bus.ts";
import { serve } from "../../mod.ts";
import { KINDS } from "../devices/can/support.ts";
import { buildDriverModule } from "./can/driver_module.ts";
import {
  type Child,
  Guest,
  loggedArguments,
  startBackEnd,
  startServer,
  TempDir,
  testOn,
  until,
} from "./harness/mod.ts";

const ECU = fileURLToPath(new URL("../../examples/ecu.ts", import.meta.url));
const BRING_UP = "insmod /virtio_can.ko; /usr/bin/ip link set can0 txqueuelen 1000 up";

async function boot(qemuArgs: string[], peer: Child): Promise<Guest> {
  return await Guest.boot({
    stack: "sid",
    qemuArgs,
    modules: ["can_dev", "can_raw"],
    programs: ["ip", ...["candump", "cangen", "canplayer", "cansend"].map((name) => [name, "can-utils"] as const)],
    files: { "/virtio_can.ko": await buildDriverModule() },
    peers: [peer],
  });
}

function framesIn(log: string): string[] {
  return log.trim().split("\n").map((line) => line.split(" ")[2]);
}

/** Starts candump, with room for a burst, and waits until it listens. The file `log` gets what arrives. */
async function listen(guest: Guest, count: number): Promise<() => Promise<string>> {
  const job = guest.spawn(`candump -L -r 20000000 -n ${count} can0 >log`);
  await guest.run("until cat /proc/net/can/rcvlist_* | grep ' can0 ' >/dev/null; do usleep 20000; done");
  return () => job.output();
}

async function assertPasses(sender: Guest, script: string, receiver: Guest, frames: string[]): Promise<void> {
  const finished = await listen(receiver, frames.length);
  await sender.run(script);
  await finished();
  assert.deepEqual(framesIn(await receiver.run("cat log")), frames);
}

await testOn("sid", "two guests share the virtual bus", async (t) => {
  using dir = new TempDir();
  const paths = [dir.file("can0"), dir.file("can1")];
  const args = ["--socket-path", dir.file("can"), "--socket-count", "2", "--virtual-bus", "--dump"];
  await using backEnd = await startBackEnd("can", args, paths);
  // The second guest has a second controller, on the example's bus.
  const ecuCommand = [Deno.execPath(), "run", "--allow-ffi", ECU, dir.file("ecu")];
  await using _ecu = await startServer("ECU", ecuCommand, [dir.file("ecu")]);
  const ecuArgs = (await Deno.readTextFile(ECU)).match(/-(chardev|device) \S+/g)!
    .flatMap((pair) => pair.replace("SOCKET", dir.file("ecu")).split(" "));
  // The first guest has one in this process, because only so can a bus be made to fail under QEMU.
  const sent: number[] = [];
  using faulty = new Controller(virtualBus(({ id }) => sent.push(id)), console.error);
  await using _server = serve({ socketPath: dir.file("faulty"), device: (guest) => faulty.createDevice(guest) });
  const faultyArgs = ecuArgs.map((word) => word.replace(dir.file("ecu"), dir.file("faulty")));
  await using left = await boot([...await loggedArguments(backEnd, "vhost", paths[0]), ...faultyArgs], backEnd);
  await using right = await boot([...await loggedArguments(backEnd, "vhost", paths[1]), ...ecuArgs], backEnd);
  for (const guest of [left, right]) await guest.run(BRING_UP);
  const sendKinds = KINDS.map((text) => `cansend can0 '${text}'`).join("\n");

  await t.step("the driver takes all four features", async () => {
    assert.match(await left.run("cat /sys/class/net/can0/device/features"), /^11110{20}/);
  });

  await t.step("classic, extended, FD and RTR frames pass each way", async () => {
    await assertPasses(left, sendKinds, right, KINDS);
    await assertPasses(right, sendKinds, left, KINDS);
  });

  await t.step("canplayer replays what --dump printed", async () => {
    await backEnd.until("the dump", () => backEnd.stdout.split("\n").length > 2 * KINDS.length);
    const script = `cat >dump <<'END'\n${backEnd.stdout}END\ncanplayer -t -I dump can0=vcan0`;
    await assertPasses(left, script, right, [...KINDS, ...KINDS]);
  });

  await t.step("10,000 frames arrive in order with none lost", async () => {
    const finished = await listen(right, 10_000);
    // The data counts up, with its low byte first.
    await left.run("cangen can0 -g 0 -p 10000 -n 10000 -I 123 -L 2 -D i");
    await finished();
    await right.run(`awk 'BEGIN { for (i = 0; i < 10000; i++) printf "123#%02X%02X\\n", i % 256, i / 256 }' >wanted
      cut -d ' ' -f 3 log | cmp - wanted`);
  });

  await t.step("a frame waits for a paused guest", async () => {
    const finished = await listen(right, 1);
    await right.pause();
    await left.run("cansend can0 001#01");
    await backEnd.until("the frame", () => backEnd.stdout.endsWith(" 001#01\n"));
    await right.resume();
    await finished();
    await assertPasses(right, "cansend can0 002#02", left, ["002#02"]);
  });

  await t.step("the interface works after it has been down, and after a reboot", async () => {
    await left.run("ip link set can0 down; ip link set can0 up");
    await assertPasses(right, "cansend can0 003#03", left, ["003#03"]);
    await left.reboot();
    await left.run(BRING_UP);
    await assertPasses(right, "cansend can0 004#04", left, ["004#04"]);
    await assertPasses(left, "cansend can0 005#05", right, ["005#05"]);
  });

  await t.step("the ECU example tells a guest the engine's speed", async () => {
    const answer = await right.run(`ip link set can1 up
      candump -L -n 1 can1,7E8:7FF &
      until cat /proc/net/can/rcvlist_* | grep ' can1 ' >/dev/null; do usleep 20000; done
      cansend can1 7DF#02010C
      wait`);
    assert.deepEqual(framesIn(answer), ["7E8#04410C2710000000"]);
  });

  await t.step("Linux sees bus-off, and recovers in each of its three ways", async () => {
    const ip = "/usr/bin/ip link set can1";
    const shows = (pattern: string) =>
      left.run(`until /usr/bin/ip -d link show can1 | grep '${pattern}' >/dev/null; do usleep 20000; done`);
    await left.run(`${ip} up`);
    for (const recovery of [`${ip} type can restart`, `${ip} down; ${ip} up type can restart-ms 50`]) {
      faulty.busOff();
      await shows("state BUS-OFF");
      await left.run(recovery);
      await shows("state ERROR-ACTIVE");
    }
    faulty.busOff();
    await until("a frame after the automatic restart", async () => {
      await left.tryRun("cansend can1 006#");
      return sent.includes(6);
    });
  });

  await t.step("neither the driver nor the back end has complained", async () => {
    assert.doesNotMatch(backEnd.stderr, /ERROR|WARN/);
    for (const guest of [left, right]) {
      assert.doesNotMatch(await guest.run("dmesg"), /can0: (TX ACK|RX:)|controller st/);
    }
  });
}, buildDriverModule);
