import { InputError } from "../../../base/errors.ts";
import { overlay, valueAt } from "../../../configs/table.ts";
import type { PolicyKind } from "../../kind.ts";
import { inspectEncoderFolder } from "../../nn/encoder/folder.ts";
import { fieldsOfRun, POINTER, POINTER_DEFAULTS, pointerSchema, type PointerSpec } from "../spec.ts";
import { type LogPlan, planLog } from "./log_plan.ts";

/** The demo's answers are baskets, so its slates are judged by F1: whether they are the basket, and no more. */
const BASKETS = { reward: { slate: "f1" }, validation: { metric: "slate_reward" } };

/** The pointer over a recommender, which is pretrained on the whole log and retrieves the pools that are missing. */
export const recommender: PolicyKind<PointerSpec, LogPlan> = {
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
    return overlay(POINTER_DEFAULTS, isDemo ? { data: { generated: "baskets" }, ...data && BASKETS } : {});
  },

  async describe(spec, { train }, { earlier }) {
    if (spec.base && (await inspectEncoderFolder(spec.base.folder)).kind === "cross-encoder") {
      throw new InputError(
        `model.encoder: ${spec.config.model.encoder} is a cross-encoder, but titles need an embedder. The config \`catalogue\` names one.`,
      );
    }
    return { fields: fieldsOfRun(spec, train, earlier) };
  },

  outline: planLog,
  prepare: async (...args) => await (await import("./prepare.ts")).prepareRecommender(...args),
  openPretrainer: async (...args) => await (await import("./scorer_trainer.ts")).ScorerTrainer.open(...args),

  async open(spec, backend, options) {
    const [{ PointerPolicy }, { firstStageOf }] = await Promise.all([
      import("../policy.ts"),
      import("./item_stage.ts"),
    ]);
    return await PointerPolicy.open(
      spec,
      await firstStageOf(spec, backend, options.saved?.dir),
      backend,
      options,
    );
  },
};
