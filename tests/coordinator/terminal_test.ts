import assert from "node:assert/strict";
import { duration, progressLine } from "../../monitoring/run_text.ts";
import { terminalObserver } from "../../monitoring/terminal.ts";
import { parseConfig } from "../../policy/config.ts";
import { until } from "../support/runtime.ts";

Deno.test("durations read at a glance", () => {
  assert.deepEqual([0.2, 59.6, 185, 7620].map(duration), ["0s", "1m00s", "3m05s", "2h07m"]);
});

Deno.test("RL's line shows what says that it learns, and not its loss", () => {
  const recent = {
    loss: 0,
    slate_reward: 0.75,
    rank_reward: -0.125,
    flat_groups: 0.25,
    gradient_norm: 0.314,
  };
  assert.equal(
    progressLine({ stage: "rl", step: 12, steps: 200, recent, remainingSeconds: 65 }),
    "rl 12/200  slate 0.750  rank -0.125  flat 25%  grad 0.31  about 1m05s left",
  );
});

Deno.test("on a terminal one line is redrawn within the window, and notices stay above it", async () => {
  let text = "";
  const term = Deno.env.get("TERM");
  Deno.env.set("TERM", "xterm");
  const observer = terminalObserver({ isTTY: true, columns: 20, write: (piece) => text += piece });
  Deno.env.set("TERM", term ?? "");
  await observer.start!({
    ...{
      dir: "run",
      config: parseConfig({}),
      data: { examples: {} },
      address: "",
      nats: [],
      history: [],
      steps: { rl: 9 },
    },
    status: () => ({ stage: "rl", step: 1, steps: 9, recent: { slate_reward: 0.5, rank_reward: 0.5 } }),
  } as never);
  observer.step!({ stage: "rl", step: 1, slate_reward: 0.5, rank_reward: 0.5 } as never);
  await until(() => text.endsWith("\r\x1b[Krl 1/9  slate 0.500"));
  observer.notice!("restarting");
  await observer.close!();
  assert.ok(text.endsWith("\r\x1b[Krestarting\n\r\x1b[K"));
});
