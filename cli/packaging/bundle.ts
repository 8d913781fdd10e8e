/** `deno task bundle`. */
import { VERSION } from "../common/options.ts";
import { runProgram } from "../frame/program.ts";
import { embedNoVnc } from "./embed_novnc.ts";
import { DENO_FLAGS, DIST, EXECUTABLES, output, smokeTest } from "./executables.ts";

/** The file has no extension, and must not take on the configuration of whatever folder it is run in. */
const SHEBANG = "#!/usr/bin/env -S DENO_NO_UPDATE_CHECK=1 deno run --ext=js --no-config --no-npm";

/** Writes each executable as one file of JavaScript. */
export async function bundle(folder: string, names: Iterable<string> = EXECUTABLES.keys()): Promise<void> {
  await Deno.mkdir(folder, { recursive: true });
  using noVnc = await embedNoVnc();
  const flags = ["--quiet", "--minify", "--keep-names", noVnc.flag];
  for (const name of names) {
    const code = await output(Deno.execPath(), "bundle", ...flags, EXECUTABLES.get(name)!);
    // A compiled executable of that name may be running, and could not be written to.
    await Deno.remove(`${folder}/${name}`).catch(() => {});
    await Deno.writeTextFile(`${folder}/${name}`, `${SHEBANG} ${DENO_FLAGS.join(" ")}\n${code}`, { mode: 0o755 });
  }
}

if (import.meta.main) {
  await runProgram({
    name: "deno task bundle",
    version: VERSION,
    summary: "Writes each executable as a single file that needs only deno on PATH.",
    usage: ["[--out FOLDER]"],
    flags: { out: { value: "FOLDER", help: "Where they go (default: dist)" } },
    example: "deno task bundle && dist/vhostkit --help",
    async run(flags) {
      const folder = flags.out ?? DIST;
      await bundle(folder);
      for (const name of EXECUTABLES.keys()) {
        await smokeTest(name, `${folder}/${name}`);
        console.log(`${folder}/${name}`);
      }
    },
  });
}
