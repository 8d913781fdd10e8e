import { type CanFrame, priorityOf } from "./frame.ts";
import type { Medium, Station } from "./medium.ts";

const FRAMES_PER_STEP = 256;

/** A bus inside the process. Of the frames that wait, the lowest id goes first, and every other station gets it. */
export function virtualBus(onFrame: (frame: CanFrame) => void): Medium {
  const stations = new Set<Station>();
  let scheduled = false;

  /** Later rather than now, so that stations that became ready together compete. */
  function wake(): void {
    if (!scheduled) setImmediate(step);
    scheduled = true;
  }

  function step(): void {
    scheduled = false;
    for (let budget = FRAMES_PER_STEP; budget > 0; budget--) {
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
    return { carriesFd: true, wake, [Symbol.dispose]: () => void stations.delete(station) };
  };
}
