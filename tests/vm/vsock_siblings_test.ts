/** Linux's tools/testing/vsock/vsock_test between two guests that one back-end process serves. */
import assert from "node:assert/strict";
import { type Child, type Guest, startBackEnd, TempDir, testOn } from "./harness/mod.ts";
import { checkLateSibling } from "./vsock/late_reader.ts";
import { buildVsockTest } from "./vsock/linux_suite.ts";
import { bootVsockGuest, freshPort } from "./vsock/machine.ts";

const SERVER_CID = 3;
const CLIENT_CID = 4;
const CASE_TIMEOUT_SECONDS = 60;

const ATTEMPTS_AT_A_RACE = 4;

/**
 * Cases with a race of their own, and what they print when they lose it. Only that failure earns another attempt.
 * They go by name, because the numbers shift between releases.
 */
const RACES: Record<string, string> = {
  // The client binds its port again as soon as the server says over TCP that it saw the close. But the port stays bound
  // until the server's RST arrives over vsock, and nothing orders the two.
  "SOCK_STREAM double bind connect": "bind: Address already in use",
};

await testOn("sid", "Linux's vsock_test passes between siblings", async (t) => {
  using dir = new TempDir();
  const cids = [SERVER_CID, CLIENT_CID];
  await using backEnd = await startBackEnd(
    "vsock",
    cids.flatMap((
      cid,
    ) => ["--vm", `guest-cid=${cid},socket=${socketPath(dir, cid)},uds-path=${dir.file(`host${cid}`)}`]),
    cids.map((cid) => socketPath(dir, cid)),
  );
  await using server = await bootSibling(dir, backEnd, SERVER_CID);
  await using client = await bootSibling(dir, backEnd, CLIENT_CID);

  await t.step("3,000 messages reach a reader that sleeps for 4 s", () => checkLateSibling(server, SERVER_CID, client));

  // --list ends with status 1.
  const cases = [...(await server.tryRun("vsock_test --list")).output.matchAll(/^(\d+)\t(.+)$/gm)];
  assert.ok(cases.length >= 40, `vsock_test lists only ${cases.length} cases`);
  for (const [, id, name] of cases) {
    await t.step(name, () => checkCase(server, client, Number(id), name));
  }
  assert.ok(backEnd.running, `The back end has ended${backEnd.report()}`);
}, buildVsockTest);

function socketPath(dir: TempDir, cid: number): string {
  return dir.file(`vhost${cid}`);
}

/** The two halves of vsock_test keep in step over TCP, so a private cable joins the guests. */
async function bootSibling(dir: TempDir, backEnd: Child, cid: number): Promise<Guest> {
  const cable = `server=${cid === SERVER_CID ? "on" : "off"},addr.type=unix,addr.path=${dir.file("cable")}`;
  return await bootVsockGuest({
    stack: "sid",
    socketPath: socketPath(dir, cid),
    modules: ["virtio_net"],
    files: { "/usr/bin/vsock_test": await buildVsockTest() },
    qemuArgs: [
      ...["-netdev", `stream,id=cable,${cable}`],
      ...["-device", `virtio-net-pci,netdev=cable,romfile=,mac=52:54:00:00:00:0${cid}`],
    ],
    peers: [backEnd],
  });
}

async function checkCase(server: Guest, client: Guest, id: number, name: string): Promise<void> {
  for (let attempt = 1;; attempt++) {
    try {
      return await runCase(server, client, id, name);
    } catch (error) {
      if (attempt === ATTEMPTS_AT_A_RACE || !(name in RACES) || !String(error).includes(RACES[name])) throw error;
      console.log(`Attempt ${attempt} lost the case's own race: ${RACES[name]}`);
    }
  }
}

/** One case at a time and each on its own ports, because vsock_test ends at the first failure and cleans nothing up. */
async function runCase(server: Guest, client: Guest, id: number, name: string): Promise<void> {
  const port = freshPort();
  freshPort(); // Some cases use the next port too.
  const command = (cid: number) => `ip address replace 10.0.0.${cid}/24 dev eth0; ip link set eth0 up
    timeout ${CASE_TIMEOUT_SECONDS} vsock_test --pick=${id} --control-port=${port} --peer-port=${port}`;
  const serving = server.spawn(`${command(SERVER_CID)} --mode=server --peer-cid=${CLIENT_CID}`);
  await serving.printed("Control socket listening");
  const results = await Promise.all([
    serving.result(),
    client.tryRun(`${command(CLIENT_CID)} --mode=client --peer-cid=${SERVER_CID} --control-host=10.0.0.${SERVER_CID}`),
  ]);

  const [serverLog, clientLog] = results.map(({ output }) => output.replace(/^.*\.\.\.skipped\n/gm, ""));
  assert.ok(
    results.every(({ status, output }) => status === 0 && output.includes(`${id} - ${name}...`)),
    `--- server, status ${results[0].status} ---\n${serverLog}${server.report()}\n`
      + `--- client, status ${results[1].status} ---\n${clientLog}${client.report()}`,
  );
}
