export const TRAINING_STAGES = ["pretrain", "warm-start", "rl"] as const;
export type TrainingStage = typeof TRAINING_STAGES[number];
export type RunStage = "encode" | TrainingStage | "test" | "done";
