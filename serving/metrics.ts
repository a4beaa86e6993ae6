/** Request counts since the start, for `/v1/status` and for Prometheus. */
import { Histogram } from "prom-client";
import { mapValues } from "../base/lists.ts";
import { Scrape } from "../monitoring/prometheus.ts";
import type { Body } from "../runtime/http.ts";

const HELP = {
  answered: "Requests that the model answered.",
  repaired: "Answers that had to be repaired.",
  filled: "Answers in which the model named no candidate.",
  shortened: "Requests whose history or passages were shortened to fit the model.",
  cutOff: "Completions that reached their limit of tokens before the answer was whole.",
  unreadKey: "Requests whose candidates seem to have their text under a key that is not read.",
  turnedAway: "Requests that met a full queue.",
  failed: "Requests that the model could not take, or whose client left.",
};

type CounterName = keyof typeof HELP;

const LATENCY_BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

export class RequestMetrics {
  readonly counts = mapValues(HELP, () => 0) as Record<CounterName, number>;
  readonly #latency = new Histogram({
    name: "fgrpo_serve_latency_seconds",
    help: "Time from a request's arrival in the queue to its answer.",
    buckets: LATENCY_BUCKETS,
    registers: [],
  });

  /** Increments each counter whose flag is truthy. */
  count(flags: Partial<Record<CounterName, unknown>>, seconds?: number): void {
    for (const name of Object.keys(HELP) as CounterName[]) if (flags[name]) this.counts[name]++;
    if (seconds !== undefined) this.#latency.observe(seconds);
  }

  scrape(pending: number, batches: number): Promise<Body> {
    const scrape = new Scrape();
    for (const [name, help] of Object.entries(HELP)) {
      const snakeCase = name.replace(/[A-Z]/g, "_$&").toLowerCase();
      scrape.counter(`serve_${snakeCase}`, help, this.counts[name as CounterName]);
    }
    scrape.counter("serve_batches", "Batches that the model ran.", batches);
    scrape.gauge("serve_pending", "Requests that wait for their answer.", pending);
    scrape.registry.registerMetric(this.#latency);
    return scrape.body();
  }
}
