/** Linux's virtio_console and virtio_rng drivers against vhost-user-console, a script's console and vhost-user-rng. */
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { serveConsole } from "../../devices/console/mod.ts";
import { unexpectedOutput } from "../support/backend_log.ts";
import { ascii } from "../support/mod.ts";
import { Terminal } from "../support/terminal.ts";
import {
  backEndCommand,
  execute,
  Guest,
  loggedArguments,
  startBackEnd,
  startServer,
  TempDir,
  testOn,
  until,
  within,
  writeAll,
} from "./harness/mod.ts";

const VIRTIO_CONSOLE_F_MULTIPORT = 2n;
const BULK_BYTES = 2 ** 21;
const RNG_BYTES_PER_PERIOD = 1024;
const RNG_PERIOD_MS = 200;
/** Sets `$port` to the device of the port that is called "agent". udev would make a link of that name. */
const FIND_PORT = `until grep -qsx agent /sys/class/virtio-ports/*/name; do sleep 0.1; done
  port=/dev/$(basename $(dirname $(grep -lsx agent /sys/class/virtio-ports/*/name)))
`;

const md5 = (bytes: Uint8Array) => createHash("md5").update(bytes).digest("hex");
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

async function read(socket: Deno.Conn, length: number): Promise<Uint8Array> {
  const bytes = new Uint8Array(length);
  for (let at = 0; at < length;) at += await within("output", socket.read(bytes.subarray(at))) ?? assert.fail("EOF");
  return bytes;
}

/** Reads until the text ends with `end`, and then cancels the stream. */
function readUntil(readable: ReadableStream<Uint8Array>, end: string): Promise<string> {
  const reading = async () => {
    let text = "";
    for await (const more of readable.pipeThrough(new TextDecoderStream())) if ((text += more).endsWith(end)) break;
    return text;
  };
  return within(JSON.stringify(end), reading());
}

await testOn("sid", "a guest uses consoles, ports and entropy", async (t) => {
  using dir = new TempDir();
  const errors = [];
  await using single = serveConsole({
    socketPath: dir.file("single"),
    disableFeatures: VIRTIO_CONSOLE_F_MULTIPORT,
    onError: (error) => errors.push(error),
  });
  single.ports[0].resize({ columns: 90, rows: 20 });

  const terminal = new Terminal(dir.path);
  const ports = [`name=agent,uds-path=${dir.file("agent")}`, `console=on,uds-path=${dir.file("second")}`];
  const flags = ["-s", dir.file("console"), ...ports.flatMap((port) => ["--port", port])];
  const command = terminal.command(backEndCommand("console", flags));
  await using nested = await startServer("console back end", command, [dir.file("console0")], { input: true });
  const onScreen = (text: string) => nested.until(text, () => nested.stdout.includes(text));
  await onScreen("Attach a guest");
  const consoleArguments = /(-chardev .*?)\r?\n/.exec(nested.stdout)![1].split(" ");
  const connect = (name: string) => Deno.connect({ transport: "unix", path: dir.file(name) });

  await execute(["mkfifo", dir.file("fifo")]);
  const rngFlags = ["-s", dir.file("rng"), "-f", dir.file("fifo"), "-m", RNG_BYTES_PER_PERIOD, "-p", RNG_PERIOD_MS];
  await using rng = await startBackEnd("rng", rngFlags.map(String), [dir.file("rng0")]);

  // The device without MULTIPORT comes first, and so is hvc0. The terminal is hvc1, and the socket's console hvc2.
  await using guest = await Guest.boot({
    stack: "sid",
    modules: ["virtio_console", "virtio_rng"],
    qemuArgs: [
      ...["-chardev", `socket,id=single,path=${dir.file("single")}`],
      ...["-device", "vhost-user-test-device-pci,chardev=single,virtio-id=3,num_vqs=2,config_size=12"],
      ...consoleArguments,
      ...await loggedArguments(rng, "rng"),
    ],
    peers: [nested, rng],
  });
  /** Linux resets a console's modes and forgets its size when the last program closes it. */
  const holdConsoles = () =>
    guest.run(`until [ -e /dev/hvc2 ] && stty -F /dev/hvc2 >/dev/null; do sleep 0.1; done
      for n in 0 1 2; do sleep 9999 </dev/hvc$n >/dev/null 2>&1 & done`);
  const hasSize = async (device: string, size: string) => {
    let seen;
    await until(size, async () => (seen = await guest.run(`stty -F ${device} size 2>&1 || true`)) === size, 20_000)
      .catch(() => assert.equal(seen, size));
  };
  await holdConsoles();

  await t.step("a shell runs on the terminal, and gets its size and its changes of size", async () => {
    await guest.run("setsid sh -c 'exec sh -i <>/dev/hvc1 >&0 2>&0' &");
    await nested.write("echo $((6 * 7))th\r");
    await onScreen("42th");
    await hasSize("/dev/hvc1", "24 80");
    await terminal.stty("cols", "132", "rows", "43");
    await hasSize("/dev/hvc1", "43 132");
  });

  await t.step("a driver without MULTIPORT talks to a script, and reads sizes from the configuration", async () => {
    using streams = single.ports[0].open();
    await streams.writable.getWriter().write(ascii("ping\n"));
    await guest.run("read line </dev/hvc0; echo $line pong >/dev/hvc0");
    assert.equal(await readUntil(streams.readable, "pong\r\n"), "ping\r\nping pong\r\n");
    await hasSize("/dev/hvc0", "20 90");
    single.ports[0].resize({ columns: 100, rows: 30 });
    await hasSize("/dev/hvc0", "30 100");
  });

  await t.step("a console with no client does not stop the guest, and keeps its newest output", async () => {
    await guest.run("stty -F /dev/hvc2 raw; seq 15000 >lines; cat lines >/dev/hvc2; printf end >/dev/hvc2");
    const client = await connect("second");
    const text = await readUntil(client.readable, "end");
    const all = `${Array.from({ length: 15000 }, (_, i) => i + 1).join("\n")}\nend`;
    assert.ok(text.length >= 65536 && text.length < all.length && all.endsWith(text), `${text.length} bytes`);
  });

  const data = randomBytes(BULK_BYTES);
  await t.step(
    "input waits for the guest to open a named port, survives a pause, and ends with the client",
    async () => {
      const client = await connect("agent");
      const sent = writeAll(client, data).then(() => client.close());
      await sleep(300);
      const job = guest.spawn(`${FIND_PORT} exec 4<$port; dd bs=1000 count=1 <&4 >data 2>/dev/null; echo open
      until [ -e resumed ]; do sleep 0.1; done; cat <&4 >>data; md5sum <data`);
      await job.printed("open");
      await guest.pause();
      await guest.resume();
      await guest.run("touch resumed");
      assert.equal(await job.output(), `open\n${md5(data)}  -`);
      await sent;
    },
  );

  await t.step("output waits for a client and for a slow one, and survives a pause", async () => {
    const job = guest.spawn(`${FIND_PORT} echo start; dd if=data of=$port bs=30000 2>/dev/null; echo done`);
    await job.printed("start");
    using client = await connect("agent");
    const first = await read(client, 1000);
    await sleep(300);
    await guest.pause();
    await guest.resume();
    assert.equal(md5(Buffer.concat([first, await read(client, BULK_BYTES - 1000)])), md5(data));
    await job.output();
  });

  await t.step("entropy comes from a FIFO once it has a writer, at the rate", async () => {
    assert.equal(await guest.run("cat /sys/class/misc/hw_random/rng_current"), "virtio_rng.0");
    const wanted = 8 * RNG_BYTES_PER_PERIOD;
    const job = guest.spawn(`head -c ${wanted} /dev/hwrng | base64`);
    const entropy = randomBytes(65536);
    const start = performance.now();
    await Deno.writeFile(dir.file("fifo"), entropy);
    const got = Uint8Array.fromBase64(await job.output());
    assert.ok(performance.now() - start >= 7 * RNG_PERIOD_MS);
    // The guest's kernel takes some for itself in between, so only most of the pieces are whole.
    const places = Array.from({ length: wanted / 8 }, (_, i) => entropy.indexOf(got.subarray(8 * i, 8 * i + 8)));
    const found = places.filter((place) => place >= 0);
    assert.ok(found.length > 0.9 * places.length, `${found.length} of ${places.length} pieces are the FIFO's`);
    assert.ok(found.every((place, i) => i === 0 || place > found[i - 1]), "no bytes come twice");
  });

  await t.step("a reloaded driver finds the ports, the client and the size again", async () => {
    using client = await connect("agent");
    await guest.run(`${FIND_PORT} device=$(basename $(readlink /sys/class/virtio-ports/\${port#/dev/}/device))
      killall sleep; kill -9 $(ps | awk '/sh -[i]/ { print $1 }')
      cd /sys/bus/virtio/drivers/virtio_console; echo $device >unbind; echo $device >bind`);
    await writeAll(client, "again\n");
    await guest.run(`${FIND_PORT} exec 4<>$port; read line <&4; echo "$line!" >&4`);
    assert.deepEqual(await read(client, 7), ascii("again!\n"));
    await holdConsoles();
    await hasSize("/dev/hvc1", "43 132");
  });

  await t.step("Ctrl-] ends the back end, which restores the terminal and has logged no error", async () => {
    await nested.write("\x1d");
    await nested.succeeded();
    assert.equal(terminal.modesAfter, terminal.modesBefore);
    assert.doesNotMatch(nested.stdout, /ERROR|WARN/);
    assert.equal(unexpectedOutput(rng.stderr), "");
    assert.deepEqual(errors, []);
  });
});
