/** Each way of getting vhostkit, with the flags that docs/installing.md gives. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { executableOf } from "../../cli/packaging/executables.ts";
import { Frontend } from "../../mod.ts";
import { stableProgram, startServer } from "./harness/mod.ts";
import { BACK_ENDS, ROOT, User } from "./packaging/user.ts";

const DEVICES = Object.keys(BACK_ENDS);
const CONFIG = (dir: string) => `vms:\n  - socket: ${dir}/c.sock\n    uds_path: ${dir}/c.uds\n`;

/** The README's device, each device's library and the program frame, from wherever `locate` says. */
function program(locate: (device?: string) => string): string {
  const readme = /```ts\n([^]*?)```/.exec(Deno.readTextFileSync(`${ROOT}README.md`))![1];
  const imports = DEVICES.map((device) => `import * as ${device}Library from "${locate(device)}";`);
  return `${imports.join("\n")}
    import { runBackend } from "${locate("cli")}";
    ${readme.replace("./mod.ts", locate()).replaceAll("/tmp/rng.sock", "rng.sock")}
    await using gpu = gpuLibrary.serveGpu({ socketPath: "gpu.sock" });
    await using guest = await Driver.attach("gpu.sock");
    console.log(guest.queues.length, typeof runBackend === "function" && ${
      DEVICES.map((device) => `Object.keys(${device}Library).length > 0`).join(" && ")
    });`;
}
const PROGRAM_OUTPUT = /^Uint8Array\(8\) \[[\d\s,]+\]\n2 true\n$/;

for (const source of ["a clone", "a URL"]) {
  Deno.test(`deno run and deno install work from ${source}, with --allow-ffi alone`, async () => {
    await using user = new User();
    const base = source === "a clone" ? await user.clone() : user.publish();
    const gpu = ["deno", "run", "--allow-ffi", `${base}/cli/gpu.ts`];
    await user.tryBackEnd("gpu", gpu);
    assert.ok(!user.hasUsedNpm);
    await user.tryWebConsole(gpu);
    assert.ok(user.hasUsedNpm);
    for (const device of DEVICES) {
      const [entry, name] = [`${base}/cli/${device}.ts`, executableOf(device)];
      await user.tryBackEnd(device, ["deno", "run", "--allow-ffi", entry]);
      await user.run("deno", "install", "-g", "--root", "tools", "--allow-ffi", "--name", name, entry);
      await user.tryBackEnd(device, [user.dir.file(`tools/bin/${name}`)]);
    }
    await Deno.writeTextFile(user.dir.file("vms.yaml"), CONFIG(user.dir.path));
    const command = [...user.shell, "tools/bin/vhost-user-vsock", "--config", "vms.yaml"];
    await using _ = await startServer("vsock", command, [user.dir.file("c.sock")]);
  });
}

Deno.test("the libraries import from a URL with no configuration", async () => {
  await using user = new User();
  const url = user.publish();
  await Deno.writeTextFile(
    user.dir.file("main.ts"),
    program((name) => `${url}/${name === "cli" ? "cli/frame/" : name ? `devices/${name}/` : ""}mod.ts`),
  );
  const flags = ["--check", "--allow-ffi", `--allow-import=${new URL(url).host}`];
  assert.match(await user.run("deno", "run", ...flags, "main.ts"), PROGRAM_OUTPUT);
});

Deno.test("the tarball from deno pack installs, and runs a device under Deno", async () => {
  await using user = new User();
  await user.run("env", "-C", await user.clone(), "deno", "pack", "--output", user.dir.file("vhostkit.tgz"));
  await Deno.writeTextFile(user.dir.file("package.json"), "{}");
  await user.run("npm", "install", "--offline", "--no-audit", "--no-fund", "./vhostkit.tgz");
  await Deno.writeTextFile(
    user.dir.file("main.ts"),
    program((device) => `@vhostkit/vhostkit${device ? `/${device}` : ""}`),
  );
  assert.match(await user.run("deno", "run", "--check", "--allow-ffi", "main.ts"), PROGRAM_OUTPUT);

  await Deno.writeTextFile(
    user.dir.file("web.ts"),
    `import { serveGpu } from "@vhostkit/vhostkit/gpu";
    import { serveWeb } from "@vhostkit/vhostkit/gpu/console";
    await using gpu = serveGpu({ socketPath: "gpu.sock" });
    await using web = await serveWeb({ screen: gpu.screen, port: 0 });
    console.log(await (await fetch(web.url + "main.js")).text());`,
  );
  await user.run("npm", "install", "--no-audit", "--no-fund", "@novnc/novnc@1.7.0");
  const script = await user.run(
    "deno",
    "run",
    "--check",
    "--allow-ffi",
    "--allow-read=node_modules",
    "--allow-net=127.0.0.1",
    "web.ts",
  );
  assert.equal(script.trim(), Deno.readTextFileSync(`${ROOT}devices/gpu/console/web/page/main.js`).trim());
});

Deno.test("bundles are installed with their descriptors and units, and need no network", async (t) => {
  await using user = new User();
  const prefix = user.dir.file("pre fix");
  const clone = await user.clone();
  const task = (...args: string[]) => user.run("env", "-C", clone, "deno", "task", "-q", ...args);
  await task("bundle");
  await task("install", "--prefix", prefix, "--from", "dist");
  await Deno.remove(user.dir.file("cache"), { recursive: true });
  const offline = ["unshare", "-rn"];

  await t.step("each one serves, by itself and as a command of vhostkit", async () => {
    for (const device of DEVICES) await user.tryBackEnd(device, [...offline, `${prefix}/bin/${executableOf(device)}`]);
    await user.tryBackEnd("gpu", [...offline, `${prefix}/bin/vhostkit`, "gpu"]);
    await Deno.writeTextFile(user.dir.file("vms.yaml"), CONFIG(user.dir.path));
    const command = [...user.shell, ...offline, `${prefix}/bin/vhost-user-vsock`, "--config", "vms.yaml"];
    await using _ = await startServer("vsock", command, [user.dir.file("c.sock")]);
  });

  await t.step("the web console has noVNC built in", async () => {
    await user.tryWebConsole([`${prefix}/bin/vhost-user-gpu`]);
    await user.tryWebConsole([`${prefix}/bin/vhostkit`, "gpu"]);
    assert.ok(!user.hasUsedNpm);
  });

  await t.step("each descriptor names a program of its type, and CAN has none", async () => {
    const folder = `${prefix}/share/qemu/vhost-user`;
    const types = [];
    for (const { name } of Deno.readDirSync(folder)) {
      const { type, binary } = JSON.parse(Deno.readTextFileSync(`${folder}/${name}`));
      assert.equal(JSON.parse(await user.run(binary, "--print-capabilities")).type, type);
      types.push(type);
    }
    assert.deepEqual(types.sort(), ["block", "console", "crypto", "gpu", "input", "net", "rng", "vsock"]);
  });

  await t.step("the unit's command is started by systemd's socket activation", async () => {
    const unit = Deno.readTextFileSync(`${prefix}/share/vhostkit/systemd/vhost-user-vsock@.service`);
    const [, binary, flags] = /^ExecStart="(.*)" (.*)/m.exec(unit)!;
    const socket = user.dir.file("activated");
    await using _ = await startServer(
      "systemd-socket-activate",
      [...[
        ...user.shell,
        ...await stableProgram("systemd-socket-activate", "systemd"),
        "-E",
        "DENO_DIR",
        "-l",
        socket,
        binary,
      ], ...flags.replace("/run/vhostkit-%i", user.dir.path).replace("%i", "7").split(" ")],
      [socket],
    );
    using frontend = await Frontend.connect(socket);
    assert.equal((await frontend.readConfig(0, 8))[0], 7);
  });

  await t.step("a package's files go below its folder, and name their final places", async () => {
    await task("install", "--prefix", "/usr", "--destdir", user.dir.file("stage"));
    const descriptor = Deno.readTextFileSync(user.dir.file("stage/usr/share/qemu/vhost-user/50-vhostkit-gpu.json"));
    assert.equal(JSON.parse(descriptor).binary, "/usr/bin/vhost-user-gpu");
    assert.match(await user.run("stage/usr/bin/vhostkit", "--version"), /^vhostkit /);
  });

  // With Deno itself in place of its runtime, the build goes through but gives a program that is not ours.
  await t.step(
    "deno task compile builds, and keeps the old executable if the new one fails its smoke test",
    async () => {
      const compile = [
        "env",
        "-C",
        clone,
        `DENORT_BIN=${Deno.execPath()}`,
        "deno",
        "task",
        "-q",
        "compile",
        "vhostkit",
      ];
      await assert.rejects(user.run(...compile), /is not vhostkit: it says "deno /);
      assert.match(await user.run(`${clone}/dist/vhostkit`, "--version"), /^vhostkit /);
      assert.ok(!existsSync(`${clone}/dist/vhostkit-new`));
    },
  );
});
