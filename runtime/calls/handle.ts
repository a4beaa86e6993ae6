import { isStream, pullAll } from "./streams.ts";

type Method = (...args: never[]) => unknown;

/** An actor's methods, each giving a promise. An async generator gives its values one by one. */
export type Handle<T> = {
  readonly [K in keyof T as T[K] extends Method ? Exclude<K, "start" | "then" | symbol> : never]: T[K] extends
    (...args: infer Args) => infer Result ? (...args: Args) => Returned<Result> : never;
};

type Returned<Result> = [Result] extends [never] ? Promise<never>
  : [Result] extends [AsyncIterable<infer Value>]
    ? (unknown extends Result ? Promise<Result> : AsyncIterable<Value>)
  : Promise<Awaited<Result>>;

export interface CallOptions {
  /** After this long the call is cancelled, and fails with `CallTimeoutError`. Default: no limit. */
  timeoutMs?: number;
  /** Cancels the call, which fails with the signal's reason. */
  signal?: AbortSignal;
  /** How often the call is sent again if the actor's process ends before it answers. */
  maxRetries?: number;
}

/** Where a handle's calls go. */
export interface Target {
  name: string;
  /** A pool's calls go to any member. */
  isPool?: boolean;
  call(method: string, args: unknown[], options: CallOptions): Promise<unknown>;
}

/** Looks up the actor that a handle from another process names. */
export type FindActor = (name: string) => Promise<object>;

const handles = new WeakMap<object, { target: Target; options: CallOptions }>();

export function createHandle<T>(target: Target, options: CallOptions = {}): Handle<T> {
  const handle = new Proxy({}, {
    // With a `then`, a handle would be taken for a promise.
    get: (_, method) =>
      typeof method === "symbol" || method === "then" || method === "toJSON"
        ? undefined
        : (...args: unknown[]) => call(target, method, args, options),
  });
  handles.set(handle, { target, options });
  return handle as Handle<T>;
}

/** A handle to the actor called `name`, which is looked up at the first call. */
export function handleByName(name: string, options: CallOptions, find: FindActor): object {
  let found: Promise<object> | undefined;
  const forget = (error: unknown): never => {
    found = undefined;
    throw error;
  };
  const call: Target["call"] = async (...request) =>
    await inspect(await (found ??= find(name).catch(forget))).target.call(...request);
  return createHandle({ name, call }, options);
}

/** What {@link handleByName} needs to make `value` again, if it is an actor's handle. */
export function describeHandle(value: object): { name: string; options: CallOptions } | undefined {
  const { target, options: { timeoutMs, maxRetries } = {} } = handles.get(value) ?? {};
  return target && !target.isPool ? { name: target.name, options: { timeoutMs, maxRetries } } : undefined;
}

/** The caller cannot know whether the method is an async generator, so its result can be awaited or iterated. */
function call(target: Target, method: string, args: unknown[], options: CallOptions): Promise<unknown> {
  const result = target.call(method, args, options);
  return Object.assign(result, { [Symbol.asyncIterator]: () => iterate(result, target, options) });
}

async function* iterate(
  result: Promise<unknown>,
  target: Target,
  options: CallOptions,
): AsyncGenerator<unknown> {
  const stream = await result;
  if (!isStream(stream)) throw new TypeError(`This method of ${target.name} is no async generator.`);
  if (target.isPool) throw new TypeError(`A task of the pool ${target.name} cannot stream. Call one actor.`);
  // Ending a stream must work when the caller's signal is what ended it.
  yield* pullAll(stream, (method, args, isLast) => target.call(method, args, isLast ? {} : options));
}

/** A handle to the same actor whose calls have these options. Its calls keep their order with the first's. */
export function withOptions<H extends object>(handle: H, options: CallOptions): H {
  const known = inspect(handle);
  return createHandle(known.target, { ...known.options, ...options }) as H;
}

export function nameOf(actor: object | string): string {
  return typeof actor === "string" ? actor : inspect(actor).target.name;
}

function inspect(handle: object): { target: Target; options: CallOptions } {
  const known = handles.get(handle);
  if (!known) throw new TypeError("Expected an actor's handle.");
  return known;
}
