/** The reward that `reward.module` names. */
import { createHash } from "node:crypto";
import { InputError, messageOf } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import { quote } from "../../base/text.ts";
import type { RewardSettings } from "../../configs/schema/method.ts";
import { exampleToJson } from "../../data/examples.ts";
import type { Heuristic } from "../../ranking/baselines/heuristics.ts";
import type { Example } from "../../ranking/example.ts";
import type { Advantages, Rewards } from "../../ranking/method.ts";
import type { Phase } from "../../ranking/names.ts";
import type { RewardClient } from "../client.ts";
import { RewardError } from "../failure.ts";
import type { Earned, ResponderSpec, Reward, RewardInput } from "../reward.ts";
import { moduleFingerprint } from "./fingerprint.ts";
import { advantagesSchema, type Description, type ModuleRequest } from "./messages.ts";

type ModuleClient = RewardClient<ModuleRequest, Earned>;

export class ModuleReward implements Reward {
  readonly phases: readonly Phase[];
  readonly heuristics: readonly Heuristic[];
  readonly advantages: Reward["advantages"];
  readonly #digests = new WeakMap<Example, string>();
  /** A group's calls share one copy of their example, which a batch then carries once. */
  #latest?: { given: Example; shown: Example };

  static async open(
    path: string,
    { python, concurrency }: RewardSettings,
    connect: (spec: ResponderSpec) => Promise<ModuleClient>,
  ): Promise<ModuleReward> {
    const responder = path.endsWith(".py")
      ? {
        module: new URL("./python.ts", import.meta.url).href,
        name: "PythonModule",
        args: [path, python, concurrency],
      }
      : { module: new URL("./typescript.ts", import.meta.url).href, name: "TypeScriptModule", args: [path] };
    const client = await connect({
      ...responder,
      label: "reward.module",
      fingerprint: await moduleFingerprint(path),
    });
    return new ModuleReward(client, await client.send({ kind: "describe" }) as Description);
  }

  private constructor(private readonly client: ModuleClient, private readonly description: Description) {
    this.phases = Object.keys(description.takes) as Phase[];
    this.heuristics = range(description.heuristics).map((index) => this.#heuristic(index));
    this.advantages = description.hasAdvantages ? (rewards) => this.#advantages(rewards) : undefined;
  }

  /** A function gets only what it takes, so completions that differ in the rest share a call. */
  earn(phase: Phase, whole: RewardInput, purpose: string): Promise<Earned> {
    const input = Object.fromEntries(this.description.takes[phase]!.map((name) => [name, whole[name]]));
    const key = JSON.stringify([phase, { ...input, example: this.#digest(whole.example) }]);
    if (input.example) input.example = this.#shown(whole.example);
    return this.client.ask({ kind: phase, input }, { purpose, key });
  }

  async #advantages(rewards: readonly Rewards[]): Promise<Advantages[]> {
    const refuse = (cause: string): never => {
      throw new InputError(`reward.module: "advantages" failed: ${cause}`);
    };
    const reply = await this.client.send({ kind: "advantages", rewards })
      .catch((error) => error instanceof RewardError ? refuse(messageOf(error)) : Promise.reject(error));
    return advantagesSchema.length(rewards.length).safeParse(reply).data ??
      refuse(`it must give a list of ${rewards.length} numbers, or of as many { slate, rank }.`);
  }

  #heuristic(index: number): Heuristic {
    return async ({ ranking, scores = [] }, given) => {
      const example = this.#shown(given);
      const byId = new Map(example.candidates.map((candidate) => [candidate.id, candidate]));
      const pool = ranking.map((id, at) => ({ ...byId.get(id)!, score: scores[at] }));
      const refuse = (cause: string): never => {
        throw new InputError(`reward.module: a heuristic failed on example ${quote(example.id)}: ${cause}`);
      };
      const picked = await this.client.send({ kind: "heuristic", index, pool, example })
        .catch((error) => error instanceof RewardError ? refuse(messageOf(error)) : Promise.reject(error));
      const isSlate = Array.isArray(picked) && picked.every((id) => byId.has(id));
      return isSlate ? picked : refuse("it must give a list of the pool's ids");
    };
  }

  /** By content, since one id can come with different pools. */
  #digest(example: Example): string {
    if (!this.#digests.has(example)) {
      const content = JSON.stringify([exampleToJson(example), example.wholePool?.map(({ id }) => id)]);
      this.#digests.set(example, createHash("sha256").update(content).digest("base64"));
    }
    return this.#digests.get(example)!;
  }

  /** The example as it was written, with its extra fields beside ours, and without what the policy made of it. */
  #shown(given: Example): Example {
    if (this.#latest?.given !== given) {
      const candidates = given.candidates.map(({ encoding: _, ...one }) => ({ ...one.fields, ...one }));
      this.#latest = { given, shown: { ...given.fields, ...given, candidates } };
    }
    return this.#latest.shown;
  }
}
