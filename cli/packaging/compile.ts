/** `deno task compile`. */
import { VERSION } from "../common/options.ts";
import { parseChoice } from "../frame/args.ts";
import { runProgram } from "../frame/program.ts";
import { embedNoVnc } from "./embed_novnc.ts";
import { DENO_FLAGS, DIST, EXECUTABLES, output, smokeTest } from "./executables.ts";

const ARCHITECTURES = { "x86-64": "x86_64", "arm64": "aarch64" };

await runProgram({
  name: "deno task compile",
  version: VERSION,
  summary: "Builds executables that need no Deno, with their permission built in. Deno downloads its runtime for that.",
  usage: ["[NAME...] [--arch x86-64|arm64] [--out FOLDER]"],
  positionals: ["name"],
  flags: {
    name: { value: "NAME", repeatable: true, help: "An executable to build (default: all)" },
    arch: { value: "ARCH", choices: ["x86-64", "arm64"], help: "x86-64 or arm64 (default: this machine's)" },
    out: { value: "FOLDER", help: "Where they go (default: dist)" },
  },
  example: "deno task compile vhost-user-vsock --arch arm64",
  async run(flags) {
    const known = [...EXECUTABLES.keys()];
    const names = flags.name.map((name) => parseChoice("An executable's name", name, known));
    const arch = flags.arch ? ARCHITECTURES[flags.arch] : Deno.build.arch;
    const runs = arch === Deno.build.arch && Deno.build.os === "linux";
    const folder = flags.out ?? DIST;
    await Deno.mkdir(folder, { recursive: true });
    using noVnc = await embedNoVnc();
    for (const name of names.length > 0 ? names : known) {
      // An existing executable is replaced only after the new one has passed its test.
      const temporary = `${folder}/${name}-new`;
      try {
        const target = `${arch}-unknown-linux-gnu`;
        await output(
          Deno.execPath(),
          "compile",
          "-q",
          "--exclude-unused-npm",
          noVnc.flag,
          ...DENO_FLAGS,
          "--target",
          target,
          "-o",
          temporary,
          EXECUTABLES.get(name)!,
        );
        if (runs) await smokeTest(name, temporary);
        await Deno.rename(temporary, `${folder}/${name}`);
      } finally {
        await Deno.remove(temporary).catch(() => {});
      }
      console.log(`${folder}/${name}${runs ? "" : " (not run, since it is for another machine)"}`);
    }
  },
});
