import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { Driver } from "../../mod.ts";
import { Display } from "../devices/gpu/support/display.ts";
import { B8G8R8X8, Backing, Cmd, GpuGuest, noise, Resp } from "../devices/gpu/support/guest.ts";
import { whyNoVirgl } from "../devices/gpu/support/rig.ts";
import { tempDir, test } from "../support/mod.ts";
import { residentMib } from "../support/usage.ts";
import { Executable, run } from "./executable.ts";

const GPU = { name: "gpu" };
const sizeOf = (path) => [16, 20].map((at) => new DataView(Deno.readFileSync(path).buffer).getUint32(at));

async function start(stack, flags, driverOptions) {
  const dir = stack.use(tempDir());
  const child = stack.use(new Executable(["-s", "gpu.sock", ...flags], { ...GPU, cwd: dir.path }));
  await child.logged(/Listening/);
  const driver = stack.use(await Driver.attach(dir.join("gpu.sock"), driverOptions));
  return { dir, child, driver, guest: new GpuGuest(driver) };
}

test("-c prints the capabilities, of which it lists only what this machine has", async () => {
  const features = [
    ...globSync("/dev/dri/renderD*").length > 0 ? ["render-node"] : [],
    ...whyNoVirgl() ? [] : ["virgl"],
  ];
  assert.deepEqual(JSON.parse((await run(["-c", "--bogus"], GPU)).stdout), { type: "gpu", features });
});

test("what the other programs have and we lack is refused by name", async () => {
  const mode = ["-g", "virglrenderer"];
  await Promise.all([
    [["-g", "gfxstream"], /--gpu-mode gfxstream is not supported/],
    [["--gpu-mode=null", "--virgl"], /--virgl cannot be used with --gpu-mode null/],
    [["--gpu-mode=null", "-c", "virgl"], /--capset needs --gpu-mode virglrenderer/],
    [[...mode, "-c", "virgl,gfxstream-gles"], /--capset gfxstream-gles is not supported/],
    [[...mode, "--use-glx", "true"], /--use-glx true is not supported/],
    [[...mode, "--use-egl", "no"], /--use-egl must be one of true, false/],
    [[...mode, "--use-gles", "yes"], /true, false/],
    [["--capset", "virgl"], /--capset needs --virgl/],
    [["--iommu"], /--iommu is not supported/],
    [["--resolution", "1920"], /like 1920x1080/],
    [["--scanouts", "17"], /from 1 to 16/],
    [["--fd", "0"], /cannot be used with/],
  ].map(async ([flags, message]) => {
    const { code, stderr } = await run(["-s", "/nonexistent/s", ...flags], GPU);
    assert.match(stderr, message);
    assert.equal(code, 2);
  }));
});

test("a render node or screenshot that cannot work fails at the start", async () => {
  using dir = tempDir();
  Deno.symlinkSync("elsewhere", dir.join("link"));
  for (
    const [flags, message] of [
      [["-v", "-r", dir.join("card")], /Cannot open .*card/],
      [["--screenshot", dir.join("no/screen.png")], /Cannot write .*screen.png: No such file/],
      [["--screenshot", dir.join("link")], /not a plain file/],
    ]
  ) {
    const { code, stderr } = await run(["-s", dir.join("s"), ...flags], GPU);
    assert.match(stderr, message);
    assert.deepEqual([code, [...Deno.readDirSync(dir.path)].length], [1, 1]);
  }
});

test("vhost-device-gpu's command line gives 3D with the capsets that it names", async () => {
  await using stack = new AsyncDisposableStack();
  const flags = "-g virgl-renderer -c virgl --use-egl false --use-glx false --use-surfaceless true --headless";
  const { guest, driver, child } = await start(stack, flags.split(" "));
  assert.equal((await driver.frontend.readConfig(12, 1))[0], 1);
  assert.equal((await guest.ask(Cmd.GET_CAPSET_INFO, [0, 0]))[6], 1);
  await child.logged(/virgl: .* es profile/);
  assert.equal(await child.kill(), 0);
}, whyNoVirgl());

test("--gpu-mode null gives a 2D card", async () => {
  await using stack = new AsyncDisposableStack();
  const { guest, driver } = await start(stack, ["--gpu-mode", "null"]);
  assert.equal(driver.frontend.offeredFeatures & 1n, 0n);
  await guest.show(1, 8, 8, noise(64));
});

test("2D loads no native library, and its flags set the monitors and the limit", async () => {
  await using stack = new AsyncDisposableStack();
  const { guest, child } = await start(stack, ["--scanouts", 2, "--resolution", "800x600", "--max-memory", 1]);
  assert.deepEqual([...(await guest.ask(Cmd.GET_DISPLAY_INFO)).subarray(12, 17)], [800, 0, 800, 600, 1]);
  assert.equal((await guest.ask(Cmd.CREATE_2D, [1, 2, 512, 512]))[0], Resp.OUT_OF_MEMORY);
  await child.logged(/of the 1048576 allowed are left. Raise --max-memory to allow more$/);
  assert.doesNotMatch(Deno.readTextFileSync(`/proc/${child.pid}/maps`), /virgl|EGL/);
});

test("--screenshot writes each scanout on SIGUSR2 and at exit, and survives a failure", async () => {
  await using stack = new AsyncDisposableStack();
  const shots = stack.use(tempDir());
  const folder = shots.join("a.b");
  Deno.mkdirSync(folder);
  const { guest, child } = await start(stack, ["--screenshot", `${folder}/screen`, "--scanouts", 2]);
  Deno.kill(child.pid, "SIGUSR2");
  await child.logged(/WARN .*the screen is off/);

  await guest.show(1, 30, 20, noise(600));
  await guest.run(Cmd.SET_SCANOUT, [0, 0, 7, 5, 1, 1]);
  Deno.kill(child.pid, "SIGUSR2");
  await child.logged(/Wrote/, 2);
  assert.deepEqual([sizeOf(`${folder}/screen`), sizeOf(`${folder}/screen-1`)], [[30, 20], [7, 5]]);

  Deno.removeSync(folder, { recursive: true });
  Deno.kill(child.pid, "SIGUSR2");
  await child.logged(/ERROR .*Cannot (write|inspect)/);
  Deno.mkdirSync(folder);
  await guest.show(2, 9, 9, noise(81));
  assert.equal(await child.kill(), 0);
  assert.deepEqual([...Deno.readDirSync(folder)].map(({ name }) => name).sort(), ["screen", "screen-1"]);
  assert.deepEqual(sizeOf(`${folder}/screen`), [9, 9]);
});

test("pictures that a large guest has shown and released do not pile up", async () => {
  const [side, live, total] = [1024, 8, 100];
  await using stack = new AsyncDisposableStack();
  const { child, driver, guest } = await start(stack, [], { memorySize: 4 * 2 ** 30 });
  await stack.use(new Display()).plugInto(driver.frontend);
  const { entries } = new Backing(driver, 4 * side * side);
  const before = residentMib(child.pid);
  let growth = 0;
  for (let id = 1; id <= total; id++) {
    await guest.run(Cmd.CREATE_2D, [id, B8G8R8X8, side, side]);
    await guest.run(Cmd.ATTACH, [id, ...entries]);
    await guest.run(Cmd.SET_SCANOUT, [0, 0, side, side, 0, id]);
    await guest.draw(id, side, [0, 0, side, side]);
    if (id % 2) await guest.run(Cmd.SET_SCANOUT, [0, 0, 0, 0, 0, 0]);
    if (id > live) await guest.run(Cmd.UNREF, [id - live, 0]);
    growth = Math.max(growth, residentMib(child.pid) - before);
  }
  assert.ok(growth < 4 * live + 64, `It grew by ${growth} MiB`);
});
