import { Counter, Gauge, Registry } from "prom-client";
import { TRAINING_STAGES } from "../ranking/stages.ts";
import type { Body } from "../runtime/http.ts";
import type { RunStatus } from "./events.ts";
import type { History } from "./history.ts";

type Labels = Readonly<Record<string, string>>;
type MetricOptions = { name: string; help: string; labelNames: string[]; registers: Registry[] };

/** The series of one scrape. Each scrape builds its own, so a step costs nothing and no stale series remains. */
export class Scrape {
  readonly registry: Registry = new Registry();

  gauge(key: string, help: string, value: number, labels: Labels = {}): void {
    // A loss that was not finite comes back from a checkpoint as null.
    this.#metric(Gauge, `fgrpo_${key}`, help, labels).set(labels, value ?? NaN);
  }

  counter(key: string, help: string, value: number, labels: Labels = {}): void {
    this.#metric(Counter, `fgrpo_${key}_total`, help, labels).inc(labels, value);
  }

  async body(): Promise<Body> {
    return { type: this.registry.contentType, text: await this.registry.metrics() };
  }

  #metric<T>(Kind: new (config: MetricOptions) => T, name: string, help: string, labels: Labels): T {
    return this.registry.getSingleMetric(name) as T | undefined ??
      new Kind({ name, help, labelNames: Object.keys(labels), registers: [this.registry] });
  }
}

export function scrapeRun(history: History, status: RunStatus): Promise<Body> {
  const scrape = new Scrape();
  for (const stage of ["encode", ...TRAINING_STAGES, "test", "done"]) {
    scrape.gauge("stage", "1 for the stage that the run is in.", Number(stage === status.stage), { stage });
  }
  scrape.gauge("step", "Finished steps of the present stage.", status.step);
  scrape.gauge("planned_steps", "All steps of the present stage.", status.steps);
  scrape.gauge("elapsed_seconds", "Time since this launch.", status.elapsedSeconds);
  if (status.remainingSeconds !== undefined) {
    scrape.gauge("remaining_seconds", "Estimated time until the run ends.", status.remainingSeconds);
  }
  for (const [stage, { step, metrics, totals, validation }] of Object.entries(history.stages)) {
    scrape.counter("steps", "Finished steps.", step, { stage });
    for (const [name, value] of Object.entries(metrics)) {
      scrape.gauge(`last_${name}`, `${name} of the stage's latest step.`, value, { stage });
    }
    for (const [name, total] of totals) scrape.counter(name, `${name}, summed over steps.`, total, { stage });
    for (const [metric, value] of Object.entries(validation?.metrics ?? {})) {
      scrape.gauge("validation", "The stage's latest validation.", value, { stage, metric });
    }
  }
  for (const { name: actor, role, host, backend, device, state, weightsVersion, restarts } of status.actors) {
    const labels = { actor, role };
    const info = { ...labels, host, backend, device, state };
    scrape.gauge("actor_info", "Where an actor runs. Always 1.", 1, info);
    scrape.gauge("actor_up", "1 if the actor is alive.", Number(state === "alive"), labels);
    scrape.gauge("actor_weights_version", "RL steps behind the actor's weights.", weightsVersion, labels);
    scrape.counter("actor_restarts", "Restarts of the actor in this launch.", restarts, labels);
  }
  return scrape.body();
}
