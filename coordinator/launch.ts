import { addAbortListener } from "node:events";
import { unlessAborted } from "../base/abort.ts";
import { messageOf } from "../base/errors.ts";
import { writeJson } from "../base/files.ts";
import type { Observer, RunStart, RunStatus, StepRecord } from "../monitoring/events.ts";
import { Monitor } from "../monitoring/monitor.ts";
import { countingBaselines } from "../ranking/baselines/counting.ts";
import type { Report } from "../ranking/report.ts";
import { RewardError } from "../rewards/failure.ts";
import type { ResultsFile } from "../rewards/results.ts";
import { Rewards } from "../rewards/rewards.ts";
import { watchConfig } from "./cluster/config_watch.ts";
import { Fleet, type Workers } from "./cluster/fleet.ts";
import { serveControls } from "./cluster/service.ts";
import type { Plan } from "./plan.ts";
import { Progress, type Records } from "./progress.ts";
import { validateBaselines } from "./report/baselines.ts";
import { evaluateOnTest } from "./report/evaluation.ts";
import { Journal } from "./report/journal.ts";
import { announceRewardCalls } from "./report/reward_calls.ts";
import { prepare, reinforce, warmStart } from "./stages.ts";
import { LearnerClient, LearnerLostError } from "./step/learner_client.ts";
import { Rollouts } from "./step/rollouts.ts";
import { type Checkpoint, Checkpoints } from "./storage/checkpoints.ts";
import { readDashboard, writeEndpoints } from "./storage/endpoints.ts";
import { resumeCommand, type RunPaths } from "./storage/run_folder.ts";
import { initialState } from "./storage/state.ts";
import { StepLog } from "./storage/step_log.ts";

export interface LaunchOptions {
  readonly observers: readonly Observer[];
  readonly signal: AbortSignal;
  /** Config files whose `rollout.actors` is followed. */
  readonly watched: readonly string[];
  readonly sharedRewards?: ResultsFile;
  /** Called once every process is up. */
  onReady(): void;
}

/** Starts the run's processes and takes it from its latest checkpoint to its report. */
export async function launch(plan: Plan, paths: RunPaths, options: LaunchOptions): Promise<Report> {
  const startedAt = performance.now();
  const checkpoints = new Checkpoints(paths, plan.config.checkpoint.keep);
  const warnings: string[] = [];
  const checkpoint = await checkpoints.latest((warning) => warnings.push(warning));
  const { position, validations, unvalidated } = checkpoint?.state ?? initialState();
  const logged = unvalidated ? { ...position, step: position.step - 1 } : position;
  const { log, history } = await StepLog.open<StepRecord>(paths.metrics, logged);
  await using owned = new AsyncDisposableStack();
  const logs = {
    metrics: owned.use(log),
    completions: owned.use((await StepLog.open(paths.completions, position)).log),
  };
  const monitor = owned.use(await Monitor.open(plan.config, plan.access, await readDashboard(paths)));
  const journal = owned.use(new Journal(logs, logged, [...options.observers, monitor]));
  journal.returnTo(position, plan.steps);

  const fleet = owned.use(new Fleet(plan, paths, journal));
  await fleet.launch();
  const controls = {
    status: (): RunStatus => ({
      ...journal.current,
      pid: Deno.pid,
      natsPid: fleet.natsPid,
      elapsedSeconds: Math.round(performance.now() - startedAt) / 1000,
      actors: fleet.actors(),
    }),
    scale: (actors: number) => fleet.scale(actors),
    notice: (message: string) => journal.notice(message),
  };
  const listening = {
    address: owned.use(await serveControls(plan, controls)).address,
    nats: fleet.natsServers,
    dashboard: monitor.url,
  };
  const listener = { ...controls, scale: (actors: number) => fleet.follow(actors) };
  for (const path of options.watched) owned.use(await watchConfig(path, listener));
  await journal.start({
    ...overview(plan),
    ...listening,
    dir: paths.dir,
    resumeCommand: resumeCommand(paths.dir),
    history,
    validations: [...validations],
    status: controls.status,
    notice: controls.notice,
  });
  await writeEndpoints(paths, plan, listening);
  warnings.forEach(controls.notice);

  const signal = AbortSignal.any([options.signal, fleet.failure]);
  const results = options.sharedRewards ?? { path: paths.rewards, by: "run" };
  const rewards = owned.use(
    await Rewards.open(plan.config, { results, signal, warn: (text) => journal.warn(text) }),
  );
  const workers = await unlessAborted(fleet.workers(), signal);
  options.onReady();
  const announceStop = (): void =>
    controls.notice("Stopping, once the last finished step has its checkpoint.");
  owned.use(addAbortListener(options.signal, announceStop));
  const context = { plan, paths, workers, rewards, signal, failure: fleet.failure, journal, checkpoints };
  const report = await runWithRecovery(context, checkpoint);
  journal.reach("done", 0, 0);
  await writeEndpoints(paths, plan, {
    ...listening,
    final: { ...controls.status(), actors: [], natsPid: 0 },
  });
  await writeJson(paths.report, report);
  await fleet.dismissHosts();
  await journal.finish(report);
  return report;
}

interface RunContext extends Records {
  readonly plan: Plan;
  readonly paths: RunPaths;
  readonly workers: Workers;
  readonly rewards: Rewards;
  /** Aborts when the run is told to stop, and on `failure`. */
  readonly signal: AbortSignal;
  readonly failure: AbortSignal;
}

/** Steps are deterministic, so going back to a checkpoint for a learner that was restarted loses only time. */
async function runWithRecovery(context: RunContext, checkpoint: Checkpoint | undefined): Promise<Report> {
  const { signal, journal, checkpoints } = context;
  while (true) {
    try {
      return await runFrom(checkpoint, context);
    } catch (error) {
      signal.throwIfAborted();
      if (!(error instanceof LearnerLostError)) throw error;
    }
    checkpoint = await checkpoints.latest((warning) => journal.notice(warning));
    const { stage, step } = (checkpoint?.state ?? initialState()).position;
    journal.notice(`The new learner goes on from ${stage} step ${step}.`);
  }
}

async function runFrom(checkpoint: Checkpoint | undefined, context: RunContext): Promise<Report> {
  const { plan, paths, workers, rewards, signal, failure, journal } = context;
  using learner = new LearnerClient(workers.learner, plan, signal, failure);
  using rollouts = new Rollouts(workers.pool, learner, plan, signal, (share) => journal.answered(share));
  await learner.restore(checkpoint);
  const progress = new Progress(checkpoint?.state ?? initialState(), plan, learner, context);
  await using owned = new AsyncDisposableStack();
  const run = { plan, paths, learner, rollouts, progress, signal, owned, rewards };
  try {
    const data = await prepare(run);
    announceRewardCalls(run, data);
    if (plan.steps.rl > 0) await journal.baselines(() => validateBaselines(run, data));
    await warmStart(run, data);
    await reinforce(run, data);
    return await evaluateOnTest(run, data, journal);
  } catch (error) {
    // A learner that broke off a step may be ahead of the position, or have lost its state.
    if ((signal.aborted || error instanceof RewardError) && !failure.aborted && learner.isSettled) {
      await progress.checkpointIfBehind().catch((cause) =>
        journal.notice(`warning: no last checkpoint: ${messageOf(cause)}`)
      );
    }
    throw error;
  }
}

function overview(
  { config, data, steps, dataset, outline }: Plan,
): Pick<RunStart, "config" | "data" | "validated" | "steps" | "baselines"> {
  let baselines: ReturnType<RunStart["baselines"]> | undefined;
  return {
    config,
    data,
    validated: outline.validation.length,
    steps,
    baselines: () =>
      baselines ??= outline.retrieves
        ? {}
        : countingBaselines({ ...dataset, test: outline.validation }, config.seed),
  };
}
