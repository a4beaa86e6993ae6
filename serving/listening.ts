import type { TlsFiles } from "../runtime/network.ts";

/** Where one protocol listens, and for whom. */
export interface Listening {
  readonly host: string;
  /** 0 takes a free one. */
  readonly port: number;
  /** With one, every request but a health check must bear it. */
  readonly token?: string;
  readonly tls?: TlsFiles;
  /** How long requests under way may go on once the server is disposed. */
  readonly drainMs: number;
}

export interface Listener extends AsyncDisposable {
  /** As a client on this machine should give it. */
  readonly address: string;
}
