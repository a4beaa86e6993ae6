import { Argument, type Command } from "commander";
import { interruption } from "../../base/abort.ts";
import { installTensorflow } from "../../compute/tensorflow/install.ts";

export function define(command: Command): void {
  command
    .addArgument(
      new Argument("<backend>", "the back end; the others need no installing").choices(["tensorflow"]),
    )
    .option("--cpu", "leave CUDA out, to run TensorFlow on the CPU only")
    .action(async (_backend: string, options: { cpu?: boolean }) => {
      // Ctrl-C must not leave gigabytes behind.
      using interrupt = interruption();
      const { signal } = interrupt;
      console.log(await installTensorflow(options.cpu ? "cpu" : "cuda", { report: console.error, signal }));
    });
}
