/**
 * Runs a test file inside User-mode Linux, for back ends whose host side needs a kernel feature that a test must not
 * use on the real host, such as AF_VSOCK. That kernel runs code natively, so QEMU and this harness work inside it.
 */
import { fileURLToPath } from "node:url";
import { cacheDir } from "./cache.ts";
import { Child, execute } from "./child.ts";
import { writeInitramfs } from "./initramfs.ts";
import { userModeKernel } from "./kernel.ts";
import { logTail } from "./streams.ts";
import { TempDir } from "./temp_dir.ts";

const PROJECT_DIR = fileURLToPath(new URL("../../../", import.meta.url));
const TIMEOUT_MS = 10 * 60_000;
const STATUS_MARK = "deno test ended with status";

export function insideUserModeLinux(): boolean {
  return /^vendor_id\s*: User Mode Linux$/m.test(Deno.readTextFileSync("/proc/cpuinfo"));
}

/**
 * Runs `deno test` on `file` with `modules` loaded, and returns its output or throws with it. The tests see the
 * host's files read-only and have no network, so all that they use must be in the cache already.
 */
export async function testInUserModeLinux(file: URL, modules: readonly string[]): Promise<string> {
  const kernel = await userModeKernel();
  const { denoDir }: { denoDir: string } = JSON.parse(await execute([Deno.execPath(), "info", "--json"]));
  const command = [
    ...["env", "-C", PROJECT_DIR, "PATH=/usr/bin:/bin", "TMPDIR=/dev/shm", "NO_COLOR=1", "DENO_NO_UPDATE_CHECK=1"],
    ...[`DENO_DIR=${denoDir}`, `VHOSTKIT_CACHE=${cacheDir()}`],
    ...[Deno.execPath(), "test", "-A", "--no-check", "--cached-only", fileURLToPath(file)],
  ];
  const main = `set -e
mkdir /host
mount -t hostfs -o ro none /host
for folder in dev proc sys; do mount --bind /$folder /host/$folder; done
mkdir -p /dev/shm
mount -t tmpfs tmpfs /host/dev/shm
set +e
chroot /host /usr/bin/${command.map(quote).join(" ")} 2>&1 | cat
`;
  using dir = new TempDir();
  await writeInitramfs(
    dir.file("initramfs"),
    kernel,
    { modules },
    `set -o pipefail\n${main}echo "${STATUS_MARK} $?"\nstty sane # Waits until the console has drained.\npoweroff -f\n`,
  );
  await using linux = new Child([
    kernel.image,
    ...["mem=1500M", `initrd=${dir.file("initramfs")}`, `uml_dir=${dir.path}`],
    ...["con=null", "con0=null,fd:1", "ssl=null", "quiet"],
  ], { name: "User-mode Linux", group: true, env: { TMPDIR: dir.path } });
  await linux.succeeded(TIMEOUT_MS);
  if (!linux.stdout.includes(`${STATUS_MARK} 0`)) {
    throw new Error(`Tests failed inside User-mode Linux${logTail("console", linux.stdout, 300)}`);
  }
  return linux.stdout;
}

function quote(word: string): string {
  return `'${word.replaceAll("'", `'\\''`)}'`;
}
