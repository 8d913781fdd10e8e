/** Both guests have bytes echoed by the host, and the victim by the steady guest too. */
import { VsockGuest } from "../../../devices/vsock/driver/mod.ts";
import { concat } from "../../devices/vsock/support/bytes.ts";
import { assertBytes } from "../../support/bytes.ts";
import { noise, randomInt, ringFeatures } from "./random.ts";

const [STEADY, VICTIM] = [3, 4];
const PORT = 7;

export const flags = [STEADY, VICTIM].map((cid) => `--vm=guest-cid=${cid},socket=s${cid},uds-path=u${cid}`);

async function exchange(socket) {
  const sent = noise(randomInt(1, 100_000));
  const chunks = [];
  await socket.write(sent);
  for (let left = sent.length; left > 0; left -= chunks.at(-1).length) chunks.push(await socket.read());
  assertBytes(concat(chunks), sent);
}

async function echoOnHost(path) {
  for await (const { readable, writable } of Deno.listen({ transport: "unix", path })) {
    readable.pipeTo(writable).catch(() => {});
  }
}

export async function steady() {
  for (const cid of [STEADY, VICTIM]) echoOnHost(`u${cid}_${PORT}`);
  const guest = await VsockGuest.attach(`s${STEADY}`);
  guest.listen(PORT, async (socket) => {
    for (let bytes; (bytes = await socket.read());) await socket.write(bytes).catch(() => {});
  });
  const socket = await guest.connect(PORT);
  return () => exchange(socket);
}

export async function victim() {
  const guest = await VsockGuest.attach(`s${VICTIM}`, { features: ringFeatures() });
  const lasting = [await guest.connect(PORT), await guest.connect(PORT, { cid: STEADY })];
  // Nothing reads the echo of this, so the back end holds data whenever the kill comes.
  (await guest.connect(PORT)).write(noise(2 ** 21));
  return async (number) => {
    const brief = await guest.connect(PORT, number % 2 ? { cid: STEADY } : {});
    await Promise.all([brief, lasting[number % 2]].map(exchange));
    brief.shutdown();
  };
}
