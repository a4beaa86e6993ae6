import { InputError } from "../base/errors.ts";
import type { BackendOptions } from "../compute/open.ts";
import {
  checkPortFree,
  isLoopback,
  type Listener,
  type ListenOptions,
  readKeyPair,
} from "../runtime/network.ts";
import { listenGrpc } from "./grpc.ts";
import { listenHttp } from "./http.ts";
import type { ModelInfo } from "./ranker.ts";
import { ServedModel } from "./served_model.ts";
import { RankService } from "./service.ts";
import { RankerThread } from "./thread.ts";
import type { WorkerOptions } from "./worker.ts";

export interface ServerOptions extends BackendOptions, ListenOptions, Pick<WorkerOptions, "log"> {
  /** Default: the one after `port`, or a free one if that is 0. */
  readonly grpcPort?: number;
  /** The most requests in a batch. Default: what suits the model. */
  readonly maxBatch?: number;
  /** The most requests that may be waiting for their answer. */
  readonly maxQueue: number;
}

/** Disposing it stops listening, lets the requests under way finish, and frees the model. */
export interface RankServer extends AsyncDisposable {
  readonly http: string;
  readonly grpc: string;
  /** Aborts if the model's thread dies, after which the server is of no use. */
  readonly died: AbortSignal;
  /** Loads the model and the log again from the same paths, and fails no request. If that rejects, the old model stays. */
  reload(): Promise<ModelInfo>;
}

/**
 * Serves the model in `dir` over HTTP and gRPC. The ports open once it is loaded.
 * @throws InputError for a bad model, port or certificate, or a host beyond loopback without a token.
 */
export async function startServer(dir: string, options: ServerOptions): Promise<RankServer> {
  const { port, grpcPort = port && port + 1 } = options;
  checkListening(options, grpcPort);
  await using stack = new AsyncDisposableStack();
  const open = (): Promise<RankerThread> =>
    RankerThread.load({ ...options, dir, isServed: true }, options.maxBatch);
  const model = stack.use(await ServedModel.load(open));
  const service = new RankService(model, options.maxQueue);

  const listeners: Listener[] = [];
  // Together, so that neither takes new requests while the other finishes its old ones.
  stack.defer(async () => void await Promise.all(listeners.map((each) => each[Symbol.asyncDispose]())));
  listeners.push(await listenHttp(service, options));
  listeners.push(await listenGrpc(service, { ...options, port: grpcPort }));
  const [http, grpc] = listeners.map(({ address }) => address);
  const owned = stack.move();
  return {
    http,
    grpc,
    died: model.died,
    reload: () => model.reload().then(() => model.info),
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

/** A large model takes minutes to load, so these mistakes are reported first. */
function checkListening({ host, port, token, tls }: ListenOptions, grpcPort: number): void {
  if (token === undefined && !isLoopback(host)) {
    throw new InputError(
      `--host ${host} listens beyond loopback, which needs a token. ` +
        "Put one of at least 16 characters in FGRPO_TOKEN, or in the file that --token-file names.",
    );
  }
  if (port !== 0 && port === grpcPort) {
    throw new InputError(`--port and --grpc-port are both ${port}. Give each its own.`);
  }
  checkPortFree(host, port);
  checkPortFree(host, grpcPort);
  if (tls) readKeyPair(tls);
}
