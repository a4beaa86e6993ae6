import { InputError } from "../base/errors.ts";

/** Another process holds the name of an actor or a pool. */
export class NameTakenError extends InputError {}

/** No NATS server answers at the address. */
export class NatsUnreachableError extends InputError {}

/** The NATS server does not accept the credentials, or the lack of them. */
export class NatsRefusedError extends InputError {}

/** The actor cannot be reached now, but may come back. A call that failed with this may or may not have run. */
export class ActorUnavailableError extends Error {
  override name = "ActorUnavailableError";
}

/** The actor is gone for good: it was stopped, or it has no restarts left. */
export class ActorDiedError extends Error {
  override name = "ActorDiedError";
}

/** Every member that took the task died or fell silent, and the task has no attempts left. */
export class PoisonTaskError extends Error {
  override name = "PoisonTaskError";
}

/** A call outlasted its `timeoutMs`, and was cancelled. */
export class CallTimeoutError extends Error {
  override name = "CallTimeoutError";
}

/** What an actor's method threw, with its message, stack, cause and fields. */
export class RemoteError extends Error {
  override name = "RemoteError";

  constructor(message: string, /** The `name` of the original error. */ readonly remoteName: string) {
    super(message);
  }
}

/** A value is above the size limit. */
export class TooLargeError extends Error {
  override name = "TooLargeError";
}

/** This host lacks the free CPUs or GPUs that an actor asks for. */
export class PlacementError extends Error {
  override name = "PlacementError";
}
