/** Answers for the users of a log, in the log's own ids. */
import type { UserLog } from "../data/user_log.ts";
import type { Example } from "../ranking/example.ts";
import type { Ranked } from "./answer.ts";
import type { RankRequest } from "./request.ts";

export type Rank = (requests: readonly RankRequest[]) => Promise<Ranked[]>;

/** `rank`, for requests that may name a user of `log`. The others pass untouched. */
export function withUsers(rank: Rank, log: UserLog): Rank {
  return async (requests) => {
    const asked = requests.map((request) =>
      request.user === undefined
        ? request
        : { ...request, example: joined(request.user, request.example, log) }
    );
    return (await rank(asked)).map((answer, index) => {
      const { user, example } = requests[index];
      if (user === undefined) return answer;
      const asGiven = new Map(example.candidates.map(({ id }) => [log.itemOf(id) ?? id, id]));
      const nameOf = (item: string): string => asGiven.get(item) ?? log.logId(item);
      return {
        ...answer,
        slate: answer.slate.map(nameOf),
        ranking: answer.ranking.map(nameOf),
        ...(log.find(user) === undefined && { unknownUser: true }),
      };
    });
  };
}

/** The request's example in the model's ids. Its history follows the user's, as one more visit unless it has times. */
function joined(user: string, example: Example, log: UserLog): Example {
  const number = log.find(user);
  const logged = number === undefined ? undefined : log.example(number);
  const itemOf = (id: string): string => log.itemOf(id) ?? id;
  const times = logged?.historyTimes;
  const added = example.historyTimes ?? example.history.map(() => (times?.at(-1) ?? 0) + 1);
  const candidates = new Map(
    example.candidates.map((one) => [itemOf(one.id), { ...one, id: itemOf(one.id) }]),
  );
  // What the user once had is not retrieved again, but a given pool is the client's choice.
  const had = candidates.size === 0 && logged?.exclude || [];
  return {
    ...example,
    history: [...logged?.history ?? [], ...example.history.map(itemOf)],
    historyTitles: undefined,
    historyTimes: logged ? times && [...times, ...added] : example.historyTimes,
    candidates: [...candidates.values()],
    exclude: [...had, ...example.exclude?.map(itemOf) ?? []],
  };
}
