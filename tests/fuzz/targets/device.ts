/** Mostly valid requests to a device, among pauses, changes of memory and malformed chains. */
import { until } from "../../support/mod.ts";
import { meddleBetweenReads, type MeddlingThread } from "../support/meddler.ts";
import { randomCutter, Scene, type Serve } from "../support/scene.ts";

const ROUNDS = 60;

/** Returns the count of steps. With a `meddler`, the first guest changes its requests while they are served. */
export async function fuzzDevice(serve: Serve, seed: number, meddler?: MeddlingThread): Promise<number> {
  await using scene = new Scene(seed);
  const { random } = scene;
  const subject = serve(scene);
  const guests = await scene.attach(subject, randomCutter(random), random.pick([4, 16, 64, 256]));
  const racing = meddler !== undefined;
  const thread = random.oneIn(2) ? meddler : undefined;
  if (thread) scene.use(await thread.enter(guests[0]));
  let steps = 0;
  for (let round = 0; round < ROUNDS; round++) {
    for (let left = 1 + random.below(16); left > 0; left--, steps++) await subject.step(guests);
    const guest = random.pick(guests);
    if (random.oneIn(3 * ROUNDS)) guest.addMalformed(random.below(guest.pending.length));
    guests[0].racing = racing;
    {
      using _ = !racing ? undefined : thread?.meddle(guests[0], random) ?? meddleBetweenReads(guests[0], random);
      for (const guest of guests) guest.kick();
      for (let turns = 1 + random.below(3); turns > 0; turns--) await new Promise(setImmediate);
    }
    if (random.oneIn(20)) await guest.pause(random.below(guest.pending.length));
    if (random.oneIn(ROUNDS)) {
      // The buffers' memory goes away under the requests in hand, and comes back.
      await guest.frontend.setMemory(guest.ram.regions.slice(0, 2));
      for (let left = random.below(4); left > 0; left--) {
        await subject.step(guests), guests.forEach((each) => each.kick());
      }
      await guest.frontend.setMemory(guest.ram.regions);
    }
    for (const guest of guests) guest.reap();
    scene.checkReports();
    if (guest.broken && random.oneIn(4)) await guest.boot(16);
  }

  const everyRequestIsAnswered = () => {
    subject.feed?.(guests);
    for (const guest of guests) guest.kick(), guest.reap();
    return guests.some(({ broken }) => broken)
      || guests.every(({ pending }) => subject.answering.every((queue) => !pending[queue]?.length));
  };
  await until(everyRequestIsAnswered);
  for (const guest of guests) await guest.boot(64);
  await subject.probe(guests);
  for (const guest of guests) guest.checkMemory();
  await scene.disposeAsync();
  scene.checkReports();
  return steps;
}
