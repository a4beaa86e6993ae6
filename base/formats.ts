import { InputError } from "./errors.ts";

/** Each kind of file that we store: the key that holds its version, and the version that we write. */
const FORMATS = {
  run: ["format", 2],
  checkpoint: ["format", 2],
  cluster: ["format", 1],
  report: ["format", 1],
  trainer: ["format_version", 1],
  /** It also covers the item model's tokens and architecture, and the pointer's features and network. */
  model: ["format_version", 5],
  data: ["version", 2],
  comparison: ["version", 2],
  results: ["version", 1],
} as const;

export type FormatName = keyof typeof FORMATS;

/** A file that a later release wrote. Unlike a damaged one, it must not be passed over. */
export class NewerFormatError extends InputError {}

/** What marks a file as one of the latest version. */
export function stamp<Name extends FormatName>(name: Name): Record<typeof FORMATS[Name][0], number> {
  return Object.fromEntries([FORMATS[name]]) as Record<typeof FORMATS[Name][0], number>;
}

/** Whether `file` is of an earlier version. @throws InputError if it has none, or a later one. */
export function isOutdated(name: FormatName, file: Record<string, unknown> | null, path: string): boolean {
  const [key, latest] = FORMATS[name];
  const version = file?.[key];
  if (typeof version !== "number") throw new InputError(`${path} is damaged: it has no "${key}".`);
  if (version <= latest) return version < latest;
  throw new NewerFormatError(
    `${path} has format ${version}, from a newer fgrpo. This release reads up to ${latest}. Update fgrpo.`,
  );
}
