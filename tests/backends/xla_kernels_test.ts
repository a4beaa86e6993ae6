import { openEagerBackend } from "../../compute/eager.ts";
import { CASES, programOf } from "../compute/kernel_cases.ts";
import { assertClose, evaluate } from "../compute/support.ts";
import { open, testOn } from "./setup.ts";

testOn("xla", "every traced kernel and its gradient match eager TensorFlow.js", async (t) => {
  await using eager = await openEagerBackend({ kernels: "cpu" });
  await using xla = await open("xla");
  for (const [kernel, cases] of Object.entries(CASES)) {
    await t.step(kernel, async () => {
      for (const example of cases) {
        const program = programOf(example);
        assertClose(
          await evaluate(xla, program, example.inputs),
          await evaluate(eager, program, example.inputs),
        );
      }
    });
  }
});
