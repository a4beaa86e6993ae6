import { Argument, type Command, Option } from "commander";
import { interruption } from "../../base/abort.ts";
import { InputError } from "../../base/errors.ts";
import { installTensorflow } from "../../compute/tensorflow/install.ts";
import { GPU_PLUGINS, installXla, type PluginName } from "../../compute/xla/install.ts";

export function define(command: Command): void {
  command
    .addArgument(
      new Argument("<backend>", "the back end; the others need no installing").choices(["xla", "tensorflow"]),
    )
    .option("--cpu", "install what runs on the CPU only")
    .addOption(
      new Option("--plugin <name>", "xla's plugin (default: the one for this host's driver)")
        .choices(GPU_PLUGINS).conflicts("cpu"),
    )
    .action(async (backend: string, { cpu, plugin }: { cpu?: boolean; plugin?: PluginName }) => {
      if (plugin && backend !== "xla") throw new InputError("--plugin is for the xla back end.");
      // Ctrl-C must not leave gigabytes behind.
      using interrupt = interruption();
      const options = { report: console.error, signal: interrupt.signal };
      console.log(
        backend === "xla"
          ? await installXla(cpu ? "cpu" : plugin, options)
          : await installTensorflow(cpu ? "cpu" : "cuda", options),
      );
    });
}
