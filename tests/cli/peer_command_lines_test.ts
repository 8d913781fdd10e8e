/**
 * Each form of command line that the manuals of the programs that we replace show, with paths and numbers of our own.
 * The lines are only read, so no AF_VSOCK socket, CAN interface or render node is opened. The configuration file of
 * vhost-device-vsock is in vsock_settings_test.ts.
 */
import assert from "node:assert/strict";
import { can } from "../../cli/can.ts";
import { readInterfaces } from "../../cli/can/settings.ts";
import { gpu } from "../../cli/gpu.ts";
import { gpuSettings, withCapsetFlag } from "../../cli/gpu/settings.ts";
import { vsock } from "../../cli/vsock.ts";
import { readGuests } from "../../cli/vsock/settings.ts";
import { parseFlags } from "./command_line.ts";

/** Registers a test for each line. A setting that is `undefined` does not show. */
function accepts(program, read, rows) {
  for (const [line, expected] of rows) {
    const argv = line.match(/(?:"[^"]*"|\S)+/g).map((word) => word.replaceAll("\"", ""));
    Deno.test(`${program} ${line}`, async () => {
      assert.deepEqual(JSON.parse(JSON.stringify(await read(argv))), expected);
    });
  }
}

function readGpu(argv) {
  const flags = parseFlags(gpu, withCapsetFlag(argv));
  const { virgl, headless } = gpuSettings(flags);
  return { socket: flags["socket-path"] ?? flags.fd, virgl, headless };
}

const card = (virgl, more) => ({ socket: "s", ...virgl && { virgl }, headless: false, ...more });

accepts("vhost-device-gpu", readGpu, [
  ["--socket-path s --gpu-mode virglrenderer", card({ gles: true })],
  ["--socket-path s --gpu-mode virgl-renderer", card({ gles: true })],
  ["--socket-path s --gpu-mode virglrenderer --gpu-device node", card({ gles: true, renderNode: "node" })],
  ["--socket-path s --gpu-mode virglrenderer --use-egl false --headless", card({ gles: true }, { headless: true })],
  ["--socket-path s --gpu-mode null", card()],
  ["-s s -g null --use-egl false --use-glx true --headless", card(undefined, { headless: true })],
  ["-s s -g virglrenderer -c virgl2", card({ gles: true, capsets: ["virgl2"] })],
  ["-s s -g virglrenderer --capset virgl,virgl2", card({ gles: true, capsets: ["virgl", "virgl2"] })],
  [
    "-s s -g virglrenderer --use-egl true --use-glx false --use-gles false --use-surfaceless false",
    card({ gles: false, surfaceless: false }),
  ],
]);

accepts("QEMU's vhost-user-gpu", readGpu, [
  ["--socket-path=s", card()],
  ["--virgl -s s", card({ gles: false })],
  ["-v -r node -f 7", card({ gles: false, renderNode: "node" }, { socket: 7 })],
  ["--fd=7 --render-node=node --virgl", card({ gles: false, renderNode: "node" }, { socket: 7 })],
  ["--fd=7 --render-node=node", card(undefined, { socket: 7 })],
]);

const guest = (guestCid, more) => ({ address: { socketPath: `s${guestCid}` }, guestCid, groups: ["default"], ...more });
const SIZES = { txBufferSize: 8192, maxQueueSize: 128 };
const FORWARDING = { forwardCid: 1, forwardListen: [70, 71] };

accepts("vhost-device-vsock", (argv) => readGuests(parseFlags(vsock, argv)), [
  ["--socket s3 --uds-path u", [guest(3, { udsPath: "u" })]],
  [
    "--guest-cid=8 --socket=s8 --uds-path=u --tx-buffer-size=8192 --queue-size=128 --groups=a+b",
    [guest(8, { udsPath: "u", ...SIZES, groups: ["a", "b"] })],
  ],
  ["--guest-cid=8 --socket=s8 --forward-cid=1", [guest(8, { forwardCid: 1 })]],
  [
    "--guest-cid=8 --socket=s8 --forward-cid=1 --forward-listen=70+71 --tx-buffer-size=8192 --queue-size=128",
    [guest(8, { ...FORWARDING, ...SIZES })],
  ],
  ["--vm guest-cid=8,uds-path=u,socket=s8", [guest(8, { udsPath: "u" })]],
  ["--vm guest-cid=8,forward-cid=1,forward-listen=70+71,socket=s8", [guest(8, FORWARDING)]],
  [
    "--vm guest_cid=8,socket=s8,uds-path=u,tx-buffer-size=8192,queue-size=128,groups=a+b",
    [guest(8, { udsPath: "u", ...SIZES, groups: ["a", "b"] })],
  ],
  [
    "--vm guest_cid=8,socket=s8,forward-cid=1,forward-listen=70+71,tx-buffer-size=8192,queue-size=128,groups=a",
    [guest(8, { ...FORWARDING, ...SIZES, groups: ["a"] })],
  ],
  [
    "--vm guest-cid=7,socket=s7,uds-path=u,groups=a+b --vm guest-cid=8,socket=s8,uds-path=v,groups=a "
    + "--vm guest-cid=9,socket=s9,forward-cid=1,forward-listen=70+71",
    [guest(7, { udsPath: "u", groups: ["a", "b"] }), guest(8, { udsPath: "v", groups: ["a"] }), guest(9, FORWARDING)],
  ],
]);

accepts("vhost-device-can", (argv) => readInterfaces(parseFlags(can, argv)), [
  [`--socket-path=s --can-devices="a"`, ["a"]],
  [`--socket-path s --socket-count 2 --can-devices "a b"`, ["a", "b"]],
  [`--socket-path=s --socket-count=3 --can-devices="a b c"`, ["a", "b", "c"]],
  [`-s s -c 2 -d "a b"`, ["a", "b"]],
]);
