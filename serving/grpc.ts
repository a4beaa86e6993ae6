import { Ranker } from "../proto/ranker_pb.ts";
import { GrpcError, GrpcStatus, implement, serveGrpc } from "../runtime/grpc/server.ts";
import type { Listener, Listening } from "./listening.ts";
import { parseRequest } from "./request.ts";
import { BusyError, MAX_REQUEST_BYTES, type RankService } from "./service.ts";

/** Serves proto/ranker.proto. */
export function listenGrpc(service: RankService, listening: Listening): Promise<Listener> {
  const ranker = implement(Ranker, {
    async rank({ $typeName: _, id, candidates: messages, topK, ...request }, { signal }) {
      // A message's type name is no extra field of the user's.
      const candidates = messages.map(({ id, title, text }) => ({ id, title, text }));
      const fields = { ...request, candidates, id: id || null, top_k: topK };
      try {
        return await service.rank(parseRequest(fields), signal);
      } catch (error) {
        throw error instanceof BusyError ? new GrpcError(GrpcStatus.UNAVAILABLE, error.message) : error;
      }
    },
  }, { open: listening.token === undefined ? ["rank"] : [] });
  return serveGrpc({ ...listening, maxMessageBytes: MAX_REQUEST_BYTES, services: [ranker] });
}
