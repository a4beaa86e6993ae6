import { messageOf } from "../base/errors.ts";

/** Why one attempt at a call failed. */
export interface Failure {
  readonly message: string;
  /** The stack or the traceback, with the message. */
  readonly trace?: string;
  /** The pause that the server asked for. */
  readonly retryAfterMs?: number;
  /** Whether the fault is known to lie with the service, and not with the completion. */
  readonly isOutage?: boolean;
}

/** A call that still failed after its retries. */
export class RewardError extends Error {
  override name = "RewardError";

  constructor(message: string, readonly failure: Failure) {
    super(message);
  }
}

/** What the common HTTP clients put on their errors, or on an error's `response`. */
interface HttpError {
  readonly status?: number;
  readonly headers?: Headers | Readonly<Record<string, string>>;
  readonly response?: HttpError;
}

/** The end of a stack, from the responder's `respond` on. */
const OUR_FRAMES = /\n +at (async )?\w+\.respond \([^]*/;

export function failureOf(thrown: unknown): Failure {
  const error: HttpError & { stack?: string } = Object(thrown);
  const { status = error.response?.status ?? 0, headers = error.response?.headers ?? {} } = error;
  const entries = headers instanceof Headers ? [...headers] : Object.entries(Object(headers));
  const retryAfterMs = pauseOf(entries.find(([name]) => name.toLowerCase() === "retry-after")?.[1]);
  const isOutage = retryAfterMs !== undefined || status === 408 || status === 429 || status >= 500;
  return {
    message: messageOf(thrown),
    trace: typeof error.stack === "string" ? error.stack.replace(OUR_FRAMES, "") : undefined,
    retryAfterMs,
    isOutage,
  };
}

/** `Retry-After` holds seconds or a date. */
function pauseOf(header: unknown): number | undefined {
  if (header === undefined || header === null) return undefined;
  const ms = Number.isNaN(Number(header)) ? Date.parse(String(header)) - Date.now() : Number(header) * 1000;
  return Number.isNaN(ms) ? undefined : Math.max(0, ms);
}
