/** The other end of a `MeddlingThread`. */
import { Mapping } from "../../../ffi/libc/mapping.ts";
import { COUNT, ENDED, FLIPS, IDLE, RUNNING, STATE } from "./meddler.ts";

self.onmessage = ({ data: { control, regions } }) => {
  const mappings = regions.map(({ fd, size }) => new Mapping(fd, 0, size));
  const views = mappings.map(({ buffer }) => new DataView(buffer));
  const tell = (state: number) => {
    Atomics.store(control, STATE, state);
    Atomics.notify(control, STATE);
  };
  self.postMessage("ready");
  while (true) {
    while (Atomics.load(control, STATE) === IDLE) Atomics.wait(control, STATE, IDLE);
    if (Atomics.load(control, STATE) === ENDED) break;
    const end = FLIPS + 5 * control[COUNT];
    tell(RUNNING);
    while (Atomics.load(control, STATE) === RUNNING) {
      for (let at = FLIPS; at < end; at += 5) {
        const value = control[at + (Math.random() < 0.5 ? 3 : 4)];
        if (control[at + 2] === 1) views[control[at]].setUint8(control[at + 1], value);
        else views[control[at]].setInt32(control[at + 1], value, true);
      }
    }
    tell(IDLE);
  }
  for (const mapping of mappings) mapping[Symbol.dispose]();
  tell(IDLE);
};
self.postMessage("started");
