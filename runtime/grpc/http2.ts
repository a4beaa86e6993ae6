import http2 from "node:http2";
import { setImmediate } from "node:timers";

type Session = Pick<http2.Http2Session, "destroy">;

let deferred = false;

/**
 * An idle HTTP/2 session destroys itself when its peer says goodbye. Deno 2.9.6 then frees the native session while
 * the parser that read the goodbye still uses it, and the process may crash (denoland/deno#36788). Destroying it one
 * turn of the event loop later lets the parser finish.
 */
export function deferSessionDestruction(): void {
  const prototype = (http2 as { Http2Session?: { prototype: Session } }).Http2Session?.prototype;
  if (deferred || !prototype) return;
  deferred = true;
  const { destroy } = prototype;
  prototype.destroy = function (...args): void {
    setImmediate(() => destroy.apply(this, args));
  };
}
