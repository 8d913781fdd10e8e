import { serveVnc } from "../../../../../devices/gpu/console/vnc.ts";
import { tempDir, test } from "../../../../support/mod.ts";
import { Rig } from "../../support/rig.ts";
import { Encoding, RfbClient } from "./rfb_client.ts";

/** An input device that notes its reports, as `code=value` for keys and `type:code=value` for the rest. */
export class Recorder {
  reports = [];
  /** While this is a promise, the guest takes no report. */
  stall = undefined;

  constructor(readonly layout = {}) {}

  async send(events) {
    await this.stall;
    this.reports.push(events.map(({ type, code, value }) => `${type === 1 ? "" : `${type}:`}${code}=${value}`).join());
  }

  keystrokesFor(character) {
    return this.layout[character];
  }
}

/** A test with a GPU, its driver and a VNC server. `rig.connect()` adds a viewer. */
export function vncTest(name, body, { gpu, vnc, layout } = {}, skipBecause?) {
  test(name, async () => {
    await using rig = await Rig.start(gpu);
    [rig.keyboard, rig.tablet] = [new Recorder(layout), new Recorder()];
    rig.serveVnc = (options) =>
      rig.use(serveVnc({
        screen: rig.gpu.screen,
        keyboard: rig.keyboard,
        tablet: rig.tablet,
        onError: (error) => rig.errors.push(error.message),
        ...options?.port === undefined && { path: rig.use(tempDir()).join("vnc") },
        ...options,
      }));
    rig.vnc = rig.serveVnc(vnc);
    rig.connect = async (
      { address = rig.vnc.address, encodings = [Encoding.ZRLE, Encoding.DESKTOP_SIZE], ...rest } = {},
    ) => rig.use(await RfbClient.connect(address, { encodings, ...rest }));
    await body(rig);
    if (rig.errors.length > 0) throw new Error(`Unexpected errors: ${rig.errors}`);
  }, skipBecause);
}

/** Whether a client with 8 bits for each colour has exactly these pixels. */
export function shows(client, pixels) {
  return client.pixels.length === pixels.length && pixels.every((pixel, i) => !((pixel ^ client.pixels[i]) & 0xffffff));
}

/** Asks for updates until the client has these pixels. A server that has no more to send fails by the test's deadline. */
export async function untilShown(client, pixels) {
  while (!shows(client, pixels)) await client.update();
}
