import { z } from "zod";
import { whole } from "./fields.ts";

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
