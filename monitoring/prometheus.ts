import { Counter, Gauge, Registry } from "prom-client";
import { TRAINING_STAGES } from "../ranking/stages.ts";
import type { RunStatus } from "./events.ts";
import type { History } from "./history.ts";

type Labels = Readonly<Record<string, string>>;

/** Built afresh for each scrape, so a step costs nothing here and an actor that left leaves no series behind. */
export async function scrape(history: History, status: RunStatus): Promise<{ type: string; text: string }> {
  const registry = new Registry();
  addProgress(registry, status);
  addMeasures(registry, history);
  addActors(registry, status);
  return { type: registry.contentType, text: await registry.metrics() };
}

function addProgress(registry: Registry, status: RunStatus): void {
  for (const stage of ["encode", ...TRAINING_STAGES, "test", "done"]) {
    gauge(
      registry,
      "stage",
      "1 for the stage that the run is in.",
      { stage },
      Number(stage === status.stage),
    );
  }
  gauge(registry, "step", "Finished steps of the present stage.", {}, status.step);
  gauge(registry, "planned_steps", "All steps of the present stage.", {}, status.steps);
  gauge(registry, "elapsed_seconds", "Time since this launch.", {}, status.elapsedSeconds);
  if (status.remainingSeconds === undefined) return;
  gauge(
    registry,
    "remaining_seconds",
    "Time left in the stage, at its recent pace.",
    {},
    status.remainingSeconds,
  );
}

function addMeasures(registry: Registry, history: History): void {
  for (const [stage, { step, measures, totals, validation }] of Object.entries(history.stages)) {
    count(registry, "steps", "Finished steps.", { stage }, step);
    for (const [name, value] of Object.entries(measures)) {
      gauge(registry, `last_${name}`, `${name} of the stage's latest step.`, { stage }, value);
    }
    for (const [name, total] of totals) {
      count(registry, name, `${name}, summed over steps.`, { stage }, total);
    }
    for (const [metric, value] of Object.entries(validation?.metrics ?? {})) {
      gauge(registry, "validation", "The stage's latest validation.", { stage, metric }, value);
    }
  }
}

function addActors(registry: Registry, { actors }: RunStatus): void {
  for (const { name: actor, role, host, backend, device, state, weightsVersion, restarts } of actors) {
    const labels = { actor, role };
    gauge(registry, "actor_info", "Where an actor runs. Always 1.", {
      ...labels,
      host,
      backend,
      device,
      state,
    }, 1);
    gauge(registry, "actor_up", "1 if the actor is alive.", labels, Number(state === "alive"));
    gauge(registry, "actor_weights_version", "RL steps behind the actor's weights.", labels, weightsVersion);
    count(registry, "actor_restarts", "Restarts of the actor in this launch.", labels, restarts);
  }
}

function gauge(registry: Registry, key: string, help: string, labels: Labels, value: number): void {
  const name = `fgrpo_${key}`;
  const metric = registry.getSingleMetric(name) as Gauge | undefined ??
    new Gauge({ name, help, labelNames: Object.keys(labels), registers: [registry] });
  // A loss that was not finite comes back from a checkpoint as null.
  metric.set(labels, value ?? NaN);
}

function count(registry: Registry, key: string, help: string, labels: Labels, value: number): void {
  const name = `fgrpo_${key}_total`;
  const metric = registry.getSingleMetric(name) as Counter | undefined ??
    new Counter({ name, help, labelNames: Object.keys(labels), registers: [registry] });
  metric.inc(labels, value);
}
