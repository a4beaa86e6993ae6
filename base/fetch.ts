const SILENCE_SECONDS = 60;

/** `fetch`, but it fails once the server has been silent for too long, whether before its answer or within it. */
export async function fetchOrGiveUp(
  input: string | URL | Request,
  init: RequestInit = {},
  silenceSeconds: number = SILENCE_SECONDS,
): Promise<Response> {
  const abort = new AbortController();
  const giveUp = (): void => abort.abort(new Error(`the server has been silent for ${silenceSeconds} s`));
  const inTime = <T>(answer: Promise<T>): Promise<T> => {
    const timer = setTimeout(giveUp, 1000 * silenceSeconds);
    return answer.finally(() => clearTimeout(timer));
  };
  const signal = init.signal ? AbortSignal.any([init.signal, abort.signal]) : abort.signal;
  const response = await inTime(fetch(input, { ...init, signal }));
  if (!response.body) return response;
  const reader = response.body.getReader();
  const body = new ReadableStream<Uint8Array>({
    async pull(controller): Promise<void> {
      const { done, value } = await inTime(reader.read());
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel: (reason) => reader.cancel(reason),
  }, { highWaterMark: 0 });
  return Object.defineProperty(new Response(body, response), "url", { value: response.url });
}
