import { request as plainRequest } from "node:http";
import { request as secureRequest, type RequestOptions } from "node:https";
import { text } from "node:stream/consumers";
import type { RunStart, RunStatus, StepRecord } from "../../monitoring/events.ts";
import { Monitor } from "../../monitoring/monitor.ts";
import type { Content, View } from "../../monitoring/view/view.ts";
import { parseConfig } from "../../policy/config.ts";
import { measure } from "../../ranking/metrics.ts";
import type { Report } from "../../ranking/report.ts";
import type { TlsFiles } from "../../runtime/network.ts";
import { exampleOf } from "../support/examples.ts";
import { scratch } from "../support/scratch.ts";

export const TOKEN = "a-token:with-a-colon";
/** The system reads this as 127.0.0.1 and we do not, so the rules for other hosts apply without opening a port to them. */
export const DISGUISED_LOOPBACK = "127.1";

export function rlStep(step: number, rest: Partial<StepRecord> = {}): StepRecord {
  return {
    stage: "rl",
    step,
    loss: 0.25,
    gradient_norm: 2,
    learning_rate: 0.125,
    applied: true,
    examples: 16,
    tokens: 1000,
    step_seconds: 0.5,
    learn_seconds: 0.25,
    learner_wait_seconds: 0.25,
    slate_reward: step / 8,
    rank_reward: -step / 16,
    well_formed: 1,
    flat_groups: 0.25,
    reward_failures: 0,
    kl: 0,
    clipped: 0,
    staleness: 0,
    prompt_tokens: 160,
    completion_tokens: 2000,
    shortened_prompts: 0,
    sample_seconds: 0.125,
    score_seconds: 0.001,
    sync_seconds: 0.01,
    sampler_wait_seconds: 0.375,
    weights_checksum: "abc",
    ...rest,
  };
}

/** Every metric of a ranking, with NDCG@5 as given. */
export function metricsOf(ndcg: number) {
  return { ...measure(exampleOf(["A", "B"], ["A"]), { slate: ["A", "B"], ranking: ["B"] }), "ndcg@5": ndcg };
}

export const STATUS: RunStatus = {
  stage: "rl",
  step: 3,
  steps: 8,
  pid: 1,
  natsPid: 2,
  elapsedSeconds: 9,
  metrics: {},
  recent: {},
  validation: {},
  actors: [{
    name: "rollout-0",
    role: "rollout",
    host: 'a "quoted\\ host\n',
    pid: 3,
    state: "restarting",
    restarts: 2,
    backend: "cpu",
    device: "CPU",
    weightsVersion: 3,
    weightsChecksum: "abc",
  }],
};

export const REPORT: Report = {
  format: 1,
  seed: 1,
  data: {
    task: "recommendation",
    generated: false,
    fingerprint: "",
    examples: { train: 100, validation: 10, test: 20 },
  },
  steps: { "pretrain": 0, "warm-start": 0, "rl": 8 },
  seconds: { "pretrain": 0, "warm-start": 0, "rl": 4, "test": 1 },
  model: "f-grpo",
  chosen: { rl: 0 },
  validations: [],
  test: { "random": metricsOf(0.125), "popularity": metricsOf(0.75), "f-grpo": metricsOf(0.5) },
};

/** A real monitor, told of a run that the test plays. */
export async function monitored(
  options: { config?: object; tls?: TlsFiles; start?: Partial<RunStart>; earlier?: URL } = {},
) {
  const folder = scratch();
  const config = parseConfig(options.config ?? {});
  const monitor = await Monitor.open(config, { token: TOKEN, tls: options.tls }, options.earlier);
  const notices: string[] = [];
  const dir = options.start?.dir ?? folder.dir;
  await monitor.start({
    dir,
    resumeCommand: "fgrpo cluster --out run --resume",
    config,
    data: REPORT.data,
    steps: REPORT.steps,
    address: "",
    nats: [],
    history: [],
    validations: [],
    baselines: () => ({ random: metricsOf(0.125), popularity: metricsOf(0.625) }),
    status: () => STATUS,
    notice: (message) => notices.push(message),
    ...options.start,
  });
  return {
    monitor,
    dir,
    notices,
    url: monitor.url!,
    /** Without the token. */
    bare: monitor.url?.split("?")[0],
    view: async () => viewIn((await get(monitor.url!)).body),
    async [Symbol.asyncDispose]() {
      using _ = folder;
      await monitor[Symbol.asyncDispose]();
    },
  };
}

/** Unlike `fetch`, this can name any `Host`. */
export function get(url: string, options: RequestOptions = {}) {
  return new Promise<{ status?: number; headers: Record<string, unknown>; body: string }>(
    (resolve, reject) => {
      (url.startsWith("https") ? secureRequest : plainRequest)(url, options, async (response) => {
        resolve({ status: response.statusCode, headers: response.headers, body: await text(response) });
      }).on("error", reject).end();
    },
  );
}

/** The view within a page, cut out where a browser would end its element. */
export function viewIn(html: string): View {
  return JSON.parse(/<script id="view"[^>]*>(.*?)<\/script/is.exec(html)![1]);
}

export function contentOf<Kind extends Content["kind"]>(view: View, title: string, kind: Kind) {
  const card = view.sections.flatMap(({ cards }) => cards).find((card) => card.title === title);
  return card?.contents.find((content) => content.kind === kind) as Extract<Content, { kind: Kind }>;
}
