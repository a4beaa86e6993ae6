import { InvalidArgumentError, Option } from "commander";
import { backendName, type Device, device } from "../configs/schema/compute.ts";

/** An option that may be given several times. Its value is the list. */
export function repeatable(flags: string, description: string): Option {
  return new Option(flags, `${description}; may be repeated`)
    .argParser((value: string, earlier: string[] = []) => [...earlier, value]);
}

export function setOption(): Option {
  return repeatable("--set <KEY=VALUE>", "override a config key");
}

export function encodingOption(): Option {
  return new Option("--encoding <name>", "the input's encoding, when it is neither UTF-8 nor UTF-16");
}

export function backendOption(): Option {
  return new Option("--backend <name>", "what runs the model").choices(backendName.options).default("cpu");
}

export function deviceOption(): Option {
  return new Option("--device <index>", 'the GPU to use, or "cpu"').argParser((text: string): Device => {
    const parsed = device.safeParse(/^\d+$/.test(text) ? Number(text) : text);
    if (!parsed.success) throw new InvalidArgumentError('Give a GPU\'s index, or "cpu".');
    return parsed.data;
  });
}

export function catalogueOption(): Option {
  return new Option("--catalogue", "ignore the pools, and rank from the whole catalogue less the history");
}
