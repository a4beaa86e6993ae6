import { unlessAborted } from "./abort.ts";

const SILENCE_SECONDS = 60;

/**
 * `fetch`, but it fails once the server has been silent for too long, whether before its answer or within it.
 * It watches `init.signal` itself, since Deno's body misses an abort between two reads or after a garbage collection.
 */
export async function fetchWithIdleTimeout(
  input: string | URL | Request,
  init: RequestInit = {},
  silenceSeconds: number = SILENCE_SECONDS,
): Promise<Response> {
  const { signal } = init;
  const inTime = async <T>(ask: () => Promise<T>): Promise<T> => {
    signal?.throwIfAborted();
    const { promise: silence, reject } = Promise.withResolvers<never>();
    const giveUp = (): void => reject(new Error(`the server has been silent for ${silenceSeconds} s`));
    const timer = setTimeout(giveUp, 1000 * silenceSeconds);
    try {
      const answer = Promise.race([ask(), silence]);
      return await (signal ? unlessAborted(answer, signal) : answer);
    } finally {
      clearTimeout(timer);
    }
  };

  const request = new AbortController();
  const response = await inTime(() => fetch(input, { ...init, signal: request.signal })).catch((error) => {
    request.abort(error);
    throw error;
  });
  if (!response.body) return response;
  const reader = response.body.getReader();
  const body = new ReadableStream<Uint8Array>({
    async pull(controller): Promise<void> {
      const { done, value } = await inTime(() => reader.read()).catch(async (error) => {
        await reader.cancel(error).catch(() => undefined);
        throw error;
      });
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel: (reason) => reader.cancel(reason),
  }, { highWaterMark: 0 });
  return Object.defineProperty(new Response(body, response), "url", { value: response.url });
}
