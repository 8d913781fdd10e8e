/** Runs examples/test_bench.ts, which is a test itself. */
import { fetchStack, testUnless, whyUnavailable } from "./harness/mod.ts";
import { guestFiles } from "./pins/guest.ts";

const reason = await whyUnavailable(() => fetchStack("sid").then(guestFiles));
if (reason === undefined) await import("../../examples/test_bench.ts");
else testUnless(reason, "the test bench example [sid]", async () => {});
