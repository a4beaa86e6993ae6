/** The learner's pass against the limit. Passes and products take turns, so that both meet the same load on the host. */
import { fileURLToPath } from "node:url";
import { openCpuBackend } from "../compute/cpu/backend.ts";
import { deviceEnvironment } from "../compute/placement.ts";
import { parseExample } from "../data/examples.ts";
import { TransformerPolicy } from "../policy/transformer_policy.ts";
import { describePolicy } from "../policy/spec.ts";
import { Trainer } from "../policy/trainer.ts";
import { necessaryFlops, productGflops } from "./limit.ts";
import { measureScript, type Report, summarize, temporaryFolder, timeRuns } from "./measure.ts";
import { setUpSteps, type WorkloadName } from "./rl_step.ts";
import { withUnevenAdvantages } from "./workloads.ts";

const ROUNDS = 5;

async function measure(name: WorkloadName): Promise<Report> {
  using folder = temporaryFolder();
  const { config, architecture, records } = await setUpSteps(name, folder.path);
  await using backend = await openCpuBackend();
  using policy = await TransformerPolicy.open(
    await describePolicy(config, { train: [], validation: [], test: [] }),
    backend,
  );
  using trainer = new Trainer(policy);
  await trainer.begin("rl");
  const [group] = await policy.sample([{ example: parseExample(records[0], "invented"), seed: 1 }]);
  const { learn } = necessaryFlops(architecture, config.lora.rank, {
    promptTokens: group.prompt.tokens.length,
    completions: config.rollout.group_size,
    completionTokens: config.rollout.max_tokens,
  });

  const step = (): Promise<unknown> =>
    trainer.reinforce([withUnevenAdvantages(group)], { learningRate: 1e-6 });
  await step();
  const rounds: { seconds: number; best: number; sustained: number }[] = [];
  while (rounds.length < ROUNDS) {
    const [milliseconds] = await timeRuns(step, { runs: 1, warmups: 0 });
    rounds.push({ seconds: milliseconds / 1000, ...await productGflops() });
  }
  const against = (rate: "best" | "sustained"): Report => ({
    productGflops: summarize(rounds.map((round) => round[rate])),
    share: summarize(rounds.map((round) => learn / 1e9 / round[rate] / round.seconds)),
  });
  return {
    seconds: summarize(rounds.map(({ seconds }) => seconds)),
    bestRate: against("best"),
    sustainedRate: against("sustained"),
  };
}

/** Each workload gets a process of its own, with the environment of a cluster's learner. */
export async function run(): Promise<Report> {
  const env = deviceEnvironment({ backend: "cpu", device: "cpu" }, Deno.env.toObject());
  const inProcess = async (name: WorkloadName): Promise<Report> =>
    JSON.parse((await measureScript(fileURLToPath(import.meta.url), [name], env)).stdout);
  return { recommendation: await inProcess("recommendation"), evidence: await inProcess("evidence") };
}

if (import.meta.main) console.log(JSON.stringify(await measure(Deno.args[0] as WorkloadName)));
