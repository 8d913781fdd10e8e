import { Driver } from "../../../mod.ts";
import { vsockTest } from "./support/mod.ts";

vsockTest("a ring of over 1,024 entries does not start", async (rig) => {
  await Driver.attach(rig.serve().socketPath, { queueCount: 1, queueSize: 2048 }).then((d) => rig.use(d), () => {});
  await rig.expectError(/size 2048 is not from 1 to 1024/);
});
