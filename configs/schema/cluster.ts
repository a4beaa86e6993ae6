import { z } from "zod";
import { affects, whole } from "./fields.ts";

const port = whole(0, 65535).default(0);
const text = z.string().min(1);

/** A server's address and nothing else, so that no secret ends up in a config or on a command line. */
export const natsUrl = z.string().regex(/^((nats|tls):\/\/)?([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?\/?$/i, {
  error:
    "must look like nats://host:4222, with no user or token in it: those go in FGRPO_TOKEN, or FGRPO_NATS_USER and FGRPO_NATS_PASSWORD",
});

export const validation = z.strictObject({
  every: whole(1, 1e9).default(50).describe("Steps between the validations that choose the model."),
  keep_start: z.boolean().default(true).describe(
    "Whether validation may choose the weights that RL started from, or the first stage's own order.",
  ).meta(affects("rl")),
  metric: z.enum(["ndcg@5", "slate_reward", "reward", "auto"]).default("ndcg@5").describe(
    "The metric that chooses RL's best weights. `reward` is the slate reward plus `train.lambda` times the rank reward. " +
      "`auto`, the default with `reward.module`, is the reward of the phases that the module scores.",
  ).meta(affects("rl")),
  patience: whole(1, 1e9).optional().describe(
    "Early stopping: a supervised stage ends after this many validations without a better loss. If unset, it takes all its steps.",
  ),
});

export const checkpoint = z.strictObject({
  every: whole(1, 1e9).default(50).describe("Steps between checkpoints."),
  keep: whole(1, 1e6).default(3).describe("How many of the latest checkpoints are kept."),
});

export const cluster = z.strictObject({
  host: text.default("127.0.0.1").describe(
    "The address that the run's servers listen on. Beyond loopback, a token is needed.",
  ),
  advertise: text.optional().describe(
    "The name by which other hosts reach this one. If unset, `cluster.host`, or for 0.0.0.0 the host's name.",
  ),
  port: port.describe("The coordinator's gRPC port. 0 takes a free one."),
  learner_port: port.describe("The learner's gRPC port. 0 takes a free one."),
  nats_port: port.describe("The port of the NATS server that the run starts. 0 takes a free one."),
  nats: z.array(natsUrl).min(1).optional().describe(
    "Your own NATS servers, with JetStream. If unset, the run starts one.",
  ),
  name: z.string().regex(/^[\w-]{1,64}$/, { error: "must be up to 64 letters, digits, - or _" })
    .default("fgrpo").describe("Keeps runs that share a NATS server apart."),
  token_file: text.optional().describe(
    "A file that holds the run's token. If unset, `FGRPO_TOKEN`, or on loopback a generated one.",
  ),
  tls_cert: text.optional().describe("A PEM certificate. With it, gRPC and the run's NATS server speak TLS."),
  tls_key: text.optional().describe("The certificate's private key."),
  tls_ca: text.optional().describe("The PEM authority that clients trust. If unset, the system's."),
  dead_after_seconds: z.number().min(1).max(3600).default(10).describe(
    "Seconds without a heartbeat after which a process counts as lost. A busy process still sends them.",
  ),
  max_attempts: whole(1, 1000).default(5).describe(
    "The run stops when one task or step has crashed a process this many times.",
  ),
});

export const monitoring = z.strictObject({
  dashboard: z.boolean().default(true).describe(
    "Whether to serve the dashboard and the Prometheus endpoint.",
  ),
  host: z.string().min(1).default("127.0.0.1").describe(
    "The address that they listen on. Beyond loopback, every request needs the run's token.",
  ),
  port: whole(0, 65535).default(0).describe("Their port. 0 takes a free one."),
  tensorboard: z.boolean().default(true).describe("Whether to write TensorBoard event files."),
});

export type ClusterSettings = z.infer<typeof cluster>;
