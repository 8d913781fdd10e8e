import { type CanFrame, priorityOf } from "./frame.ts";
import type { Medium, Station } from "./medium.ts";

/** How many frames cross the bus before other work gets to run. */
const FRAMES_PER_BURST = 256;

/** A bus inside the process. Of the frames that wait, the lowest id goes first, and every other station gets it. */
export function virtualBus(onFrame: (frame: CanFrame) => void): Medium {
  const stations = new Set<Station>();
  let scheduled = false;

  /** Arbitration is deferred, so that stations that became ready at the same time compete for the bus. */
  function wake(): void {
    if (!scheduled) setImmediate(arbitrate);
    scheduled = true;
  }

  function arbitrate(): void {
    scheduled = false;
    for (let budget = FRAMES_PER_BURST; budget > 0; budget--) {
      let winner: { station: Station; frame: CanFrame } | undefined;
      for (const station of stations) {
        const frame = station.peek();
        if (frame && (!winner || priorityOf(frame) < priorityOf(winner.frame))) winner = { station, frame };
      }
      if (!winner) return;
      const done = winner.station.take();
      for (const station of stations) if (station !== winner.station) station.receive(winner.frame);
      done(true);
      onFrame(winner.frame);
    }
    wake();
  }

  return (station) => {
    stations.add(station);
    return { supportsCanFd: true, wake, [Symbol.dispose]: () => void stations.delete(station) };
  };
}
