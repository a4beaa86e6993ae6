import type { Tensors } from "../../compute/backend.ts";
import { factorizedLoss, type TokenTerms } from "../../ranking/method.ts";
import { operation } from "../nn/autodiff/operation.ts";

/** The inputs of either loss, other than `logProbs`. */
export type Terms<Values> = Partial<TokenTerms<Values> & { readonly weight: Values }>;

/** Weighted cross-entropy, for pretraining and the warm start. */
export const supervisedLoss = operation(({ logProbs, weight }: Tensors<"logProbs" | "weight">) => ({
  loss: logProbs.mul(weight).sum().neg(),
}));

export const policyLoss = operation(factorizedLoss);
