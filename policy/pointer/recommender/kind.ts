import { InputError } from "../../../base/errors.ts";
import { overlay, valueAt } from "../../../configs/table.ts";
import { titleOf } from "../../../ranking/example.ts";
import type { PolicyKind } from "../../kind.ts";
import { inspectEncoderFolder } from "../../nn/encoder/folder.ts";
import {
  checkReadable,
  fieldsOfRun,
  knownPrefixes,
  POINTER,
  POINTER_DEFAULTS,
  pointerSchema,
  type PointerSpec,
} from "../spec.ts";
import { planTraining, type TrainingPlan } from "./plan.ts";

/** The demo's answers are baskets, so its slates are judged by F1: whether they are the basket, and no more. */
const BASKETS = { reward: { slate: "f1" }, validation: { metric: "slate_reward" } };

/** The pointer over a recommender, which is pretrained on the whole log and retrieves the pools that are missing. */
export const recommender: PolicyKind<PointerSpec, TrainingPlan> = {
  ...POINTER,
  name: "recommender",
  task: "recommendation",
  title: "the pointer policy on histories",
  schema: pointerSchema,
  keys: [...POINTER.keys, "data.catalogue=true"],
  methods: ["titles", "scorer", "blend"],

  defaults(given, data) {
    const isDemo = valueAt(given, "data.dir") === undefined &&
      valueAt(given, "data.generated") !== "listeners";
    return overlay(
      POINTER_DEFAULTS,
      knownPrefixes(given),
      isDemo ? { data: { generated: "baskets" }, ...data && BASKETS } : {},
    );
  },

  async describe(spec, { train }, { earlier }) {
    if (spec.base && (await inspectEncoderFolder(spec.base.folder)).kind === "cross-encoder") {
      throw new InputError(
        `model.encoder: ${spec.config.model.encoder} is a cross-encoder, but titles need an embedder. The config \`catalogue\` names one.`,
      );
    }
    if (spec.base) {
      await checkReadable(spec.base, { items: train.flatMap(({ candidates }) => candidates.map(titleOf)) });
    }
    return { fields: fieldsOfRun(spec, train, earlier) };
  },

  outline: planTraining,
  prepare: async (...args) => await (await import("./prepare.ts")).prepareRecommender(...args),
  openPretrainer: async (...args) => await (await import("./pretraining.ts")).openPretrainer(...args),

  async open(spec, backend, options) {
    const { PointerPolicy } = await import("../policy.ts");
    const { openRecommender } = await import("./recommender.ts");
    const extractor = await openRecommender(spec, backend, options.saved?.dir);
    return await PointerPolicy.open(spec, extractor, backend, options);
  },
};
