import assert from "node:assert/strict";
import { AsyncCopies, serve, ThreadCopyEngine } from "../../mod.ts";
import { Guest, TempDir, testOn } from "./harness/mod.ts";

await testOn("stable", "a guest reads what a thread has copied, in order, through pauses", async () => {
  using dir = new TempDir();
  await using engine = new ThreadCopyEngine();
  const errors: Error[] = [];
  let count = 0;
  await using _ = serve({
    socketPath: dir.file("s"),
    onError: (error) => errors.push(error),
    device() {
      let copies: AsyncCopies;
      return {
        queues: [{
          onAvailable(queue) {
            copies ??= new AsyncCopies(queue, engine);
            for (let request; (request = queue.take());) {
              const words = new Uint32Array(request.writable / 4).map(() => ++count);
              copies.submit([{ request, source: new Uint8Array(words.buffer) }]);
            }
          },
        }],
      };
    },
  });
  await using guest = await Guest.boot({
    stack: "stable",
    modules: ["virtio_rng"],
    qemuArgs: ["-chardev", `socket,id=rng,path=${dir.file("s")}`, "-device", "vhost-user-rng-pci,chardev=rng"],
  });
  const reading = guest.spawn("dd if=/dev/hwrng bs=64 count=1024 2>&- | base64");
  for (let i = 0; i < 10; i++) {
    await guest.pause();
    await guest.resume();
  }
  const words = new Uint32Array(Uint8Array.fromBase64(await reading.output()).buffer);
  assert.equal(words.length, 2 ** 14);
  // The kernel takes some for itself.
  assert.ok(words.every((word, i) => word > (words[i - 1] ?? 0) && word <= count));
  assert.deepEqual(errors, []);
});
