/** 3D under a real guest's Mesa. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { serveGpu } from "../../devices/gpu/mod.ts";
import { colourCount, difference, type Rgb, screendump, toRgb, untilEqual } from "./gpu/pictures.ts";
import { Apt, cached, Guest, TempDir, testOn, until } from "./harness/mod.ts";

const [WIDTH, HEIGHT] = [640, 480];
const FRAMES = 12;
/** glmark2 takes the largest mode. Its other scenes have reference pixels for 800x600 only. */
const SCENES = ["build", "bump:bump-render=normals"];

/** Debian 12's Mesa and two programs, which the guest runs from a shared folder. */
function mesaRoot(): Promise<string> {
  return cached("stable-mesa", async (folder) => {
    const apt = await Apt.open("stable");
    await apt.unpack(await apt.closure(["kmscube", "glmark2-es2-drm", "libgl1-mesa-dri", "libgles2"]), folder);
    for (const name of ["dev", "proc", "sys"]) await Deno.mkdir(`${folder}/${name}`, { recursive: true });
  });
}

/** The share of bytes that are more than a rounding apart. */
function shareApart(a: Rgb, b: Rgb): number {
  return a.data.filter((value, i) => Math.abs(value - b.data[i]) > 2).length / a.data.length;
}

await testOn("sid", "a guest's Mesa draws through virgl", async (t) => {
  using dir = new TempDir();
  const errors: Error[] = [];
  const messages: string[] = [];
  let frames: Rgb[] | undefined;
  const picture = () => {
    const { width, height, data } = gpu.rgba()!;
    return toRgb(width, height, data, [0, 1, 2]);
  };
  await using gpu = serveGpu({
    socketPath: dir.file("gpu"),
    virgl: { onMessage: (text) => messages.push(text) },
    onError: (error) => errors.push(error),
    onDamage: () => frames?.push(picture()),
  });
  const noise = randomBytes(4 * WIDTH * HEIGHT);
  await using guest = await Guest.boot({
    stack: "sid",
    memoryMiB: 1024,
    modules: ["virtio_gpu", "9pnet_virtio", "9p"],
    files: { "/noise": noise },
    kernelArgs: ["vt.global_cursor_default=0"],
    qemuArgs: [
      ...["-chardev", `socket,id=gpu,path=${dir.file("gpu")}`],
      ...["-device", `vhost-user-gpu-pci,chardev=gpu,id=ours,xres=${WIDTH},yres=${HEIGHT}`],
      ...["-virtfs", `local,path=${await mesaRoot()},mount_tag=mesa,security_model=none,readonly=on`],
    ],
    peers: [{ report: () => `\n${[...messages, ...errors].join("\n")}` }],
  });

  const mount = () =>
    guest.run(`mkdir /mesa; mount -t 9p -o trans=virtio,cache=loose,msize=512000 mesa /mesa
      for name in dev proc sys; do mount --bind /$name /mesa/$name; done`);
  /** Both programs end as soon as they can read their standard input. */
  const withMesa = (command: string, env = "") =>
    `[ -p idle ] || mkfifo idle; exec env MESA_SHADER_CACHE_DISABLE=true ${env} chroot /mesa /usr/bin/${command} <>idle`;

  /** The last picture of kmscube, whose cube turns by a fixed step in each frame. */
  async function cube(mode: string, renderer: RegExp, env?: string): Promise<Rgb> {
    const seen: Rgb[] = frames = [];
    const output = await guest.run(withMesa(`kmscube --mode=${mode} --count=${FRAMES}`, env));
    frames = undefined;
    assert.match(output, /version: "OpenGL ES/);
    assert.match(/renderer: "(.*)"/.exec(output)![1], renderer);
    const last = seen.findLast(({ data }) => data.subarray(0, 3).every((value) => value === 127 || value === 128));
    assert.ok(last, "a frame has kmscube's grey background");
    return last;
  }

  await mount();
  let expected: Rgb;

  await t.step("/dev/fb0 works as in 2D", async () => {
    await guest.run("cat /noise >/dev/fb0");
    await untilEqual(() => screendump(guest, "ours"), () => toRgb(WIDTH, HEIGHT, noise, [2, 1, 0]));
    assert.equal(difference(picture(), toRgb(WIDTH, HEIGHT, noise, [2, 1, 0])), "");
    await guest.run("echo 0 >/sys/class/vtconsole/vtcon1/bind");
  });

  for (const mode of ["rgba", "smooth"]) {
    await t.step(`a cube in the mode ${mode} is the one that the guest's own software renderer draws`, async () => {
      expected = await cube(mode, /^softpipe/, "MESA_LOADER_DRIVER_OVERRIDE=kms_swrast GALLIUM_DRIVER=softpipe");
      assert.ok(colourCount(expected) > 100);
      const apart = shareApart(await cube(mode, /^virgl/), expected);
      assert.ok(apart < 0.001, `${apart} of the picture differs`);
    });
  }

  await t.step("glmark2 finds its reference pixels", async () => {
    const scenes = SCENES.map((scene) => `-b ${scene}`).join(" ");
    const output = await guest.run(withMesa(`glmark2-es2-drm --validate --off-screen ${scenes}`));
    assert.match(output, /GL_RENDERER:\s+virgl/);
    assert.deepEqual(output.match(/(?<=Validation: )\w+/g), SCENES.map(() => "Success"));
  });

  await t.step("the cube keeps turning through pauses, and QEMU shows it", async () => {
    const job = guest.spawn(`echo $$ >pid; ${withMesa("kmscube")}`);
    for (let i = 0; i < 5; i++) {
      const seen: Rgb[] = frames = [];
      await guest.explain(
        "see frames",
        until("frames", () => seen.filter((frame) => colourCount(frame) > 1000).length > 2),
      );
      frames = undefined;
      await guest.pause();
      await guest.resume();
    }
    await guest.run("kill -STOP $(cat pid)");
    await untilEqual(() => screendump(guest, "ours"), picture);
    assert.ok(colourCount(picture()) > 1000);
    await guest.run("kill -KILL $(cat pid)");
    await job.result();
  });

  await t.step("after a reboot", async () => {
    assert.doesNotMatch(guest.kernelLog(), /ERROR/);
    await guest.reboot();
    await mount();
    assert.ok(shareApart(await cube("smooth", /^virgl/), expected) < 0.001);
  });

  assert.deepEqual(errors, []);
});
