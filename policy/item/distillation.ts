import { sum } from "../../base/lists.ts";
import type { RewardSettings } from "../../configs/schema/method.ts";
import type { Example } from "../../ranking/example.ts";
import { byScore } from "../../ranking/order.ts";
import type { Codec } from "../codec.ts";
import { supervisedGroups, type TrainingGroup } from "../training/training_group.ts";
import { FIRST_ITEM } from "./catalogue.ts";

/**
 * A warm start that keeps what pretraining taught. The completion is the scorer's own slate and ranking, and where
 * it names an item, the target is the scorer's distribution over the items that may still be named.
 */
export function distillationGroups(
  codec: Codec,
  examples: readonly Example[],
  chances: readonly Float32Array[],
  { slate_cap, rank_cap }: RewardSettings,
): TrainingGroup[] {
  const targets = examples.map((example, index) => {
    const slate = byScore(example, chances[index]).slice(0, slate_cap);
    return { slate, rank: slate.slice(0, rank_cap) };
  });
  return supervisedGroups(codec, examples, targets).map((group, index) => {
    const { shortlist = [], continuations: [continuation] } = group;
    const soft = new Float32Array(continuation.tokens.length * shortlist.length);
    continuation.tokens.forEach((token, position) => {
      const offset = position * shortlist.length;
      const bias = continuation.bias?.subarray(offset);
      const open = chances[index].map((chance, column) => bias?.[column] === 0 ? chance : 0);
      const mass = sum(open);
      if (token >= FIRST_ITEM && mass > 0) soft.set(open.map((chance) => chance / mass), offset);
      else soft[offset + shortlist.indexOf(token)] = 1;
    });
    return { ...group, continuations: [{ ...continuation, targets: soft }] };
  });
}
