/** A back end that has no fd left neither spins nor ends, and recovers. */
import assert from "node:assert/strict";
import { VsockGuest } from "../../devices/vsock/driver/mod.ts";
import { Listener } from "../../ffi/libc/listener.ts";
import { Display } from "../devices/gpu/support/display.ts";
import { GpuGuest, noise } from "../devices/gpu/support/guest.ts";
import { HostListener, HostSocket, text, utf8 } from "../devices/vsock/support/mod.ts";
import { fdCount, mappingCount, until } from "../support/mod.ts";
import { RawClient } from "../support/raw_client.ts";
import { assertResting, lowerLimit, RLIMIT_NOFILE } from "../support/usage.ts";
import { attach, BACK_ENDS, sendNonsense, start } from "./back_ends.ts";
import { sceneTest } from "./executable.ts";

/** Even closing an fd then makes no room for another. */
const takeAllFds = ({ pid }) => lowerLimit(pid, RLIMIT_NOFILE, 3);

/** Those that it has inherited from the test runner lie far above. */
function highestOwnFd({ pid }) {
  return Math.max(...Array.from(Deno.readDirSync(`/proc/${pid}/fd`), ({ name }) => +name).filter((fd) => fd < 100));
}

for (const name of Object.keys(BACK_ENDS)) {
  sceneTest(`${name} may run out of fds at any step of a front end's start, and keeps nothing of it`, async (scene) => {
    const child = await start(scene, name);
    await (await attach(scene, name))[Symbol.asyncDispose]();
    await child.logged(/has left/);
    const idle = fdCount(child.pid);
    for (let limit = highestOwnFd(child) + 1, attached; !attached; limit++) {
      using _ = lowerLimit(child.pid, RLIMIT_NOFILE, limit);
      attached = await attach(scene, name).catch(() => undefined);
      if (attached) await sendNonsense(attached, name, 1);
      await attached?.[Symbol.asyncDispose]();
      await until(() => fdCount(child.pid) <= idle && mappingCount(child.pid) === 0);
    }
    await child.logged(/ERROR .*out of fds/);

    const refusal = /ERROR s0: Cannot accept a connection: Too many open files/;
    const earlier = child.lines.filter((line) => refusal.test(line)).length;
    let client;
    {
      using _ = takeAllFds(child);
      client = scene.use(new RawClient(scene.dir.join("s0")));
      await child.logged(refusal, earlier + 2);
      await assertResting(child.pid);
    }
    await client.barrier();
    assert.equal(await child.kill(), 0);
  });
}

sceneTest("--client says once that it has no fd to call with, and calls when it has", async (scene) => {
  const child = await start(scene, "net", ["--client"]);
  await child.logged(/Calling/);
  let listener;
  {
    using _ = takeAllFds(child);
    await child.logged(/ERROR s0: .*Too many open files/);
    listener = scene.use(Listener.unix(scene.dir.join("s0")));
    await assertResting(child.pid);
  }
  await scene.use(new RawClient(await until(() => listener.accept()))).barrier();
  assert.equal(child.lines.filter((line) => /ERROR/.test(line)).length, 1);
});

sceneTest("vsock with no fd left refuses the guest, keeps the host waiting, and serves what is open", async (scene) => {
  const child = await scene.serve();
  const guest = scene.use(await VsockGuest.attach(scene.socketPath));
  guest.listen(9, () => {});
  const listener = scene.use(new HostListener(`${scene.udsPath}_7`));
  const [socket, host] = [await guest.connect(7), await listener.accept()];
  let client;
  {
    using _ = takeAllFds(child);
    await assert.rejects(guest.connect(7), /refused/);
    await child.logged(/ERROR .*Cannot open a socket for .*_7: Too many open files/);
    client = scene.use(HostSocket.connect(scene.udsPath));
    await client.write("CONNECT 9\n");
    await child.logged(/ERROR .*Cannot accept a connection: Too many open files/);
    await assertResting(child.pid);
    await socket.write(utf8("still here"));
    assert.equal(text(await host.read()), "still here");
  }
  assert.equal(text(await client.read()), "OK 9\n");
  await guest.connect(7);
});

sceneTest("gpu with no fd left fails a screenshot and a new display, and serves the next front end", async (scene) => {
  const child = await start(scene, "gpu", ["--screenshot=screen.png"]);
  const driver = await attach(scene, "gpu");
  await new GpuGuest(driver).show(1, 8, 8, noise(64));
  {
    using _ = takeAllFds(child);
    Deno.kill(child.pid, "SIGUSR2");
    await child.logged(/ERROR screenshot: .*Too many open files/);
    await assert.rejects(scene.use(new Display()).plugInto(driver.frontend));
    await child.logged(/ERROR s0: .*out of fds/);
    await assertResting(child.pid);
  }
  const next = await attach(scene, "gpu");
  const display = await scene.use(new Display()).plugInto(next.frontend);
  await new GpuGuest(next).show(1, 8, 8, noise(64, 2));
  await until(() => display.surfaces[0]?.pixels[63] === noise(64, 2)[63]);
  assert.equal(await child.kill(), 0);
});
