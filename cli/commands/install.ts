import { Argument, type Command } from "commander";
import { installTensorflow } from "../../compute/tensorflow/install.ts";

export function define(command: Command): void {
  command
    .addArgument(
      new Argument("<backend>", "the back end; the others need no installing").choices(["tensorflow"]),
    )
    .option("--cpu", "leave CUDA out, to run TensorFlow on the CPU only")
    .action(async (_backend: string, options: { cpu?: boolean }) => {
      console.log(await installTensorflow(options.cpu ? "cpu" : "cuda", console.error));
    });
}
