/** Deno for arm64, run by qemu-user on Debian 12's arm64 libraries. */
import { Apt, FetchError } from "./apt.ts";
import { cached } from "./cache.ts";
import { execute } from "./child.ts";
import { debianProgram } from "./programs.ts";

/** What Deno needs, and what ffi/libraries opens. */
const LIBRARIES = [
  ...["libc6", "libgcc-s1", "libssl3", "libsystemd0", "libxkbcommon0"],
  ...["libvirglrenderer1", "libegl1", "libgl1", "libgl1-mesa-dri", "libgles2"],
];
/** QEMU's default has SVE and pointer authentication, and takes up to three times as long to emulate. */
const CPU = "cortex-a72";
/** The largest that arm64 has. Whatever is aligned to it is aligned to 4 and 16 KiB too. */
const PAGE_SIZE = 65536;
const DOWNLOAD_TIMEOUT_MS = 15 * 60_000;

/** The start of an arm64 ELF file, up to `e_machine`. The mask lets any OS ABI pass, and both ET_EXEC and ET_DYN. */
const ELF_MAGIC = "7f454c46 02010100 00000000 00000000 0200 b700";
const ELF_MASK = "ffffffff ffffff00 ffffffff ffffffff feff ffff";

/**
 * Runs a command, after `rule` for binfmt_misc, so that the arm64 programs that it starts run too. Since Linux 6.7 a user
 * namespace can have a binfmt_misc of its own. Before that the mount fails, so the machine's is never changed.
 */
const WITH_BINFMT_RULE = [
  ...["unshare", "--map-root-user", "--mount", "sh", "-ec"],
  `cd /proc/sys/fs; mount -t binfmt_misc none binfmt_misc; printf %s "$0" >binfmt_misc/register; cd "$OLDPWD"; exec "$@"`,
];

/** The command that stands for `deno`. The process keeps its pid. */
export async function arm64Deno(): Promise<string[]> {
  // Debian 12's still has the setting for the page size, which later versions of QEMU have dropped.
  const qemu = await debianProgram("stable", "qemu-aarch64-static", "qemu-user-static");
  const libraries = await cached("stable-arm64-libraries", async (folder) => {
    const apt = await Apt.open("stable", "arm64");
    await apt.unpack(await apt.closure(LIBRARIES), folder);
  });
  const deno = await cached(`deno-${Deno.version.deno}-arm64`, fetchDeno);
  return [
    ...[...WITH_BINFMT_RULE, binfmtRule(qemu.path)],
    ...[
      "env",
      `QEMU_CPU=${CPU}`,
      `QEMU_LD_PREFIX=${libraries}`,
      `QEMU_PAGESIZE=${PAGE_SIZE}`,
      "NO_COLOR=1",
      `${deno}/deno`,
    ],
  ];
}

/** Why this machine cannot give a process a binfmt_misc of its own, if it cannot. */
export function whyNoArm64(): Promise<string | undefined> {
  return execute([...WITH_BINFMT_RULE, binfmtRule("/bin/false"), "true"]).then(
    () => undefined,
    () => "it needs binfmt_misc in a user namespace, which Linux has from 6.7",
  );
}

function binfmtRule(interpreter: string): string {
  const escaped = (hex: string) => hex.replaceAll(" ", "").replace(/../g, "\\x$&");
  return `:arm64:M::${escaped(ELF_MAGIC)}:${escaped(ELF_MASK)}:${interpreter}:`;
}

async function fetchDeno(folder: string): Promise<void> {
  const name = `@deno/linux-arm64-glibc@${Deno.version.deno}`;
  const output = await execute(["npm", "pack", "--silent", name], { cwd: folder, timeoutMs: DOWNLOAD_TIMEOUT_MS })
    .catch((cause) => Promise.reject(new FetchError(`Cannot fetch ${name} from npm`, { cause })));
  const archive = `${folder}/${output.trim()}`;
  await execute(["tar", "-xf", archive, "-C", folder, "--no-same-owner", "--strip-components=1", "package/deno"]);
  await Deno.chmod(`${folder}/deno`, 0o755);
  await Deno.remove(archive);
}
