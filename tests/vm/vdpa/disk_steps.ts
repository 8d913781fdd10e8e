/** What must hold for any vDPA disk. */
import assert from "node:assert/strict";
import { Driver, SharedMemory, VHOST_F_LOG_ALL, VIRTIO_F_ACCESS_PLATFORM } from "../../../mod.ts";
import { readBlocks, writeBlocks } from "../../support/block_requests.ts";
import { assertBytes, pattern, u64 } from "../../support/bytes.ts";
import { until, within } from "../../support/wait.ts";
import { Log, MEMORY_SIZE, PAGE, submit, WAIT_MS, whileFrozen } from "./rig.ts";

const SECTORS_PER_PAGE = PAGE / 512;
/** The first pages of the disk hold `contents(page)`. */
const KNOWN_PAGES = 24;

export const contents = (page) => pattern(PAGE, page);

export function attach(backEnd, options = {}) {
  return Driver.attach(backEnd.socket, { memorySize: MEMORY_SIZE, ...options });
}

export async function expectPage(queue, page, expected = contents(page)) {
  const { data, status } = await within(readBlocks(queue, page * SECTORS_PER_PAGE, PAGE), WAIT_MS, "a read");
  assert.equal(status, 0);
  assertBytes(data, expected);
}

/** Reads the disk from a page on into `spans`, with no copy. */
export async function readInto(driver, queue, page, spans) {
  const [header, status] = [driver.allocate(16), driver.allocate(1)];
  header.bytes.set(u64(0, page * SECTORS_PER_PAGE));
  status.bytes[0] = 0xff;
  await submit(queue, [header], [...spans, status]);
  return status.bytes[0];
}

/** Keeps eight checked writes and reads in flight on each queue during `work`, which can wait for them to go on. */
async function underLoad(driver, work) {
  let [rounds, over] = [0, false];
  const loops = Promise.all(driver.queues.flatMap((queue, index) =>
    Array.from({ length: 8 }, async (_, lane) => {
      const page = KNOWN_PAGES + 8 * index + lane;
      for (; !over; rounds++) {
        const data = contents(rounds + page);
        assert.equal(await writeBlocks(queue, page * SECTORS_PER_PAGE, data), 0);
        await expectPage(queue, page, data);
      }
    })
  ));
  const progress = () => {
    const goal = rounds + 16;
    return Promise.race([loops, until(() => rounds >= goal, WAIT_MS, { intervalMs: 10 })]);
  };
  try {
    await progress();
    await work(progress);
    await progress();
  } finally {
    over = true;
  }
  await within(loops, WAIT_MS, "the last requests");
}

export async function diskSteps(t, backEnd, { sectors, queueCount }) {
  await using driver = await attach(backEnd);
  const { frontend } = driver;
  const pages = Array.from({ length: KNOWN_PAGES }, (_, page) => page);
  const queueFor = (page) => driver.queues[page % queueCount];
  const expectKnown = () => Promise.all(pages.map((page) => expectPage(queueFor(page), page)));

  await t.step("features, queues and the configuration follow the device", async () => {
    assert.equal(frontend.queueCount, queueCount);
    assert.equal(frontend.offeredFeatures & (VIRTIO_F_ACCESS_PLATFORM | VHOST_F_LOG_ALL), VHOST_F_LOG_ALL);
    assert.deepEqual(await frontend.readConfig(0, 8), u64(sectors));
  });

  await t.step("data goes to the disk and back without the back end", async () => {
    const write = (page) => writeBlocks(queueFor(page), page * SECTORS_PER_PAGE, contents(page));
    assert.equal(await within(write(0), WAIT_MS), 0);
    await whileFrozen(backEnd, async () => {
      assert.deepEqual(await Promise.all(pages.map(write)), pages.map(() => 0));
      await expectKnown();
    });
  });

  await t.step("a paused device leaves the rings alone, and nothing is lost under load", async () => {
    await underLoad(driver, async (progress) => {
      for (let round = 0; round < 3; round++) {
        await driver.pause();
        const used = () => driver.queues.map(({ parts }) => parts.device.bytes.slice());
        const before = used();
        await new Promise((resolve) => setTimeout(resolve, 100));
        assert.deepEqual(used(), before);
        await driver.resume();
        await progress();
      }
    });
  });

  await t.step("a reset starts the rings afresh and keeps the data", async () => {
    await driver.reboot();
    await expectKnown();
  });

  await t.step("memory comes and goes under load", async () => {
    using extra = new SharedMemory(16 * PAGE, 2 ** 32);
    await underLoad(driver, async () => {
      await frontend.setMemory([driver.memory, extra]);
      assert.equal(await readInto(driver, driver.queues[0], 3, [{ address: 2 ** 32 + PAGE, length: PAGE }]), 0);
      assertBytes(extra.bytes.subarray(PAGE, 2 * PAGE), contents(3));
      await frontend.setMemory([driver.memory]);
    });
  });

  using log = new Log(driver);
  await t.step("the relay takes the rings over and gives them back under load", async () => {
    await underLoad(driver, async (progress) => {
      for (let round = 0; round < 2; round++) {
        await log.start();
        await progress();
        const buffer = driver.allocate(PAGE);
        assert.equal(await readInto(driver, driver.queues[0], 5, [buffer]), 0);
        assert.ok(log.take(buffer.address / PAGE), "The page is logged before its request is returned");
        assertBytes(buffer.bytes, contents(5));
        await log.stop();
        await progress();
      }
    });
    await whileFrozen(backEnd, expectKnown);
  });

  await t.step("a relayed run's log covers every page that changed", async () => {
    await log.start();
    await log.expectCovers(2 * KNOWN_PAGES, () =>
      Promise.all(pages.map(async (page) => {
        // Each buffer lies across two pages.
        const { address, bytes } = driver.allocate(2 * PAGE);
        bytes.fill(0);
        assert.equal(await readInto(driver, queueFor(page), page, [{ address: address + 100, length: PAGE }]), 0);
        assertBytes(bytes.subarray(100, 100 + PAGE), contents(page));
      })));
  });
}
