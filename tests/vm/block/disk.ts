/** A guest whose disk is served by vhost-user-blk, or by one of the examples. */
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { fileURLToPath } from "node:url";
import { unexpectedOutput } from "../../support/backend_log.ts";
import { backEndCommand, type Child, Guest, type GuestOptions, startServer, TempDir } from "../harness/mod.ts";

export const VIRTIO_ID_BLOCK = 2;
const DISK_BYTES = 16 * 2 ** 20;

/** An empty disk, and the back ends that serve it. */
export class Disk implements AsyncDisposable {
  readonly dir = new TempDir();
  readonly path = this.dir.file("disk");
  readonly #backEnds: Child[] = [];

  readonly #example: string | undefined;

  constructor(example?: string) {
    this.#example = example && fileURLToPath(new URL(`../../../examples/${example}.ts`, import.meta.url));
    Deno.writeFileSync(this.path, new Uint8Array());
    Deno.truncateSync(this.path, DISK_BYTES);
  }

  async serve(socket: string, ...flags: string[]): Promise<Child> {
    const permissions = ["--allow-ffi", "--allow-read", "--allow-write"];
    const socketPath = this.dir.file(socket);
    const argv = this.#example
      ? [Deno.execPath(), "run", ...permissions, this.#example, socketPath, this.path, ...flags]
      : backEndCommand("block", ["--socket-path", socketPath, "--blk-file", this.path, ...flags]);
    const backEnd = await startServer("disk's back end", argv, [socketPath]);
    this.#backEnds.push(backEnd);
    return backEnd;
  }

  qemuArgs(socket: string, device = "", chardev = ""): string[] {
    return [
      // Linux 6.1's ext4 brings along a checksum module that loads only on a CPU with SSE 4.2.
      ...["-cpu", "Nehalem"],
      ...["-chardev", `socket,id=disk,path=${this.dir.file(socket)}${chardev}`],
      ...["-device", `vhost-user-blk-pci,chardev=disk${device}`],
    ];
  }

  /** Boots a guest with an ext4 file system from this disk on /mnt. */
  async boot(options: GuestOptions): Promise<Guest> {
    await using stack = new AsyncDisposableStack();
    const guest = stack.use(
      await Guest.boot({
        modules: ["virtio_blk", "ext4"],
        programs: [["mke2fs", "e2fsprogs"]],
        peers: [this],
        memoryMiB: 256,
        ...options,
      }),
    );
    // Behind an IOMMU, QEMU causes one fault at boot when it reads the ring that the firmware left behind.
    await guest.run(
      "dmesg -c >/dev/null; /usr/bin/mke2fs -q -t ext4 -b 4096 /dev/vda; mkdir /mnt; mount /dev/vda /mnt",
    );
    stack.move();
    return guest;
  }

  /** All that the back ends have reported, apart from greetings and connections. */
  errors(): string {
    return this.#backEnds.map(({ stderr }) => unexpectedOutput(stderr)).join("");
  }

  report(): string {
    return this.#backEnds.map((backEnd) => backEnd.report()).join("");
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const backEnd of this.#backEnds) await backEnd.stop("SIGKILL");
    this.dir[Symbol.dispose]();
  }
}

/**
 * Has the guest write a file, drop it from its cache and read it back, over and over. Each round has other contents, so
 * a lost write shows. The result ends that, and checks the last round against the disk as the host sees it.
 */
export async function keepWriting(guest: Guest, disk: Disk): Promise<() => Promise<void>> {
  const job = guest.spawn(`
    head -c 1048576 /dev/urandom >seed
    round=0
    while [ ! -e stop ]; do
      round=$((round + 1))
      (printf %-4093s round-$round; cat seed) >data
      writers=
      for part in 1 2 3 4; do dd if=data of=/mnt/$part bs=64k conv=fsync 2>/dev/null & writers="$writers $!"; done
      for writer in $writers; do wait $writer; done
      echo 3 >/proc/sys/vm/drop_caches
      [ $(md5sum data /mnt/[1-4] | cut -c1-32 | uniq | wc -l) = 1 ] || exit 1
      echo round $round
    done`);
  await job.printed("round 1");
  return async () => {
    await guest.run("touch stop");
    await job.output();
    const [written, read] = (await guest.run("echo 3 >/proc/sys/vm/drop_caches; sha256sum data /mnt/1")).split("\n");
    assert.equal(read.slice(0, 64), written.slice(0, 64));
    const whole = await guest.run("umount /mnt; echo 3 >/proc/sys/vm/drop_caches; md5sum /dev/vda");
    const onHost = createHash("md5").update(Deno.readFileSync(disk.path)).digest("hex");
    assert.equal(whole.slice(0, 32), onHost);
    assert.equal(
      await guest.run("dmesg | grep -iE 'I/O error|EXT4-fs error|not a head|out of range|DMAR.*fault' || true"),
      "",
    );
    assert.equal(disk.errors(), "");
  };
}
