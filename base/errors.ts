/** A mistake in what the user gave us. The message says where, what and how to fix it; commands exit with 2. */
export class InputError extends Error {
  override name = "InputError";
}

/** The message of anything that was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
