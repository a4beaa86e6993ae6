/** What has become of requests since the start, for `/v1/status` and for Prometheus. */
import { Counter, Gauge, Histogram, Registry } from "prom-client";
import { mapValues } from "../base/lists.ts";

const HELP = {
  answered: "Requests that the model answered.",
  repaired: "Answers that had to be mended.",
  filled: "Answers in which the model named no candidate.",
  shortened: "Requests whose history or passages were shortened to fit the model.",
  cutOff: "Completions that reached their limit of tokens before the answer was whole.",
  unreadKey: "Requests whose candidates seem to have their text under a key that is not read.",
  turnedAway: "Requests that met a full queue.",
  failed: "Requests that the model could not take, or whose client left.",
};

type Outcome = keyof typeof HELP;

const LATENCY_BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

export class RequestMetrics {
  readonly counts = mapValues(HELP, () => 0) as Record<Outcome, number>;
  readonly #latency = new Histogram({
    name: "fgrpo_serve_latency_seconds",
    help: "From a request's place in the queue to its answer.",
    buckets: LATENCY_BUCKETS,
    registers: [],
  });

  /** Counts each outcome that is truthy. */
  count(outcomes: Partial<Record<Outcome, unknown>>, seconds?: number): void {
    for (const outcome of Object.keys(HELP) as Outcome[]) if (outcomes[outcome]) this.counts[outcome]++;
    if (seconds !== undefined) this.#latency.observe(seconds);
  }

  async scrape(
    { pending, batches }: { pending: number; batches: number },
  ): Promise<{ type: string; text: string }> {
    const registry = new Registry();
    const about = (key: string, help: string): { name: string; help: string; registers: Registry[] } => ({
      name: `fgrpo_serve_${key.replace(/[A-Z]/g, "_$&").toLowerCase()}`,
      help,
      registers: [registry],
    });
    for (const [key, help] of Object.entries(HELP)) {
      new Counter(about(`${key}_total`, help)).inc(this.counts[key as Outcome]);
    }
    new Counter(about("batches_total", "Batches that the model ran.")).inc(batches);
    new Gauge(about("pending", "Requests that wait for their answer.")).set(pending);
    registry.registerMetric(this.#latency);
    return { type: registry.contentType, text: await registry.metrics() };
  }
}
