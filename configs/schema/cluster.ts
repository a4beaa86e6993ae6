import { z } from "zod";
import { whole } from "./fields.ts";

export const validation = z.strictObject({
  every: whole(1, 1e9).default(50).describe("Steps between the validations that choose the model."),
});

export const checkpoint = z.strictObject({
  every: whole(1, 1e9).default(50).describe("Steps between checkpoints."),
  keep: whole(1, 1e6).default(3).describe("How many of the latest checkpoints stay."),
});

export const cluster = z.strictObject({
  host: z.string().min(1).default("127.0.0.1").describe("The address that the run's servers listen on."),
  port: whole(0, 65535).default(0).describe("The coordinator's gRPC port. 0 takes a free one."),
});
