/** A trained pointer policy, whose answers a language model's warm start imitates. */
import { openBackend } from "../compute/open.ts";
import type { Config } from "../configs/config.ts";
import { loadPolicy } from "../policy/open.ts";
import type { Example } from "../ranking/example.ts";
import { idsIn } from "../ranking/repair.ts";

/** Gives examples whose labels are the teacher's slate, graded in the order of its ranking. */
export type Teach = (examples: readonly Example[]) => Promise<readonly Example[]>;

export async function openTeacher(
  folder: string,
  { compute }: Config,
  owned: AsyncDisposableStack,
): Promise<Teach> {
  const backend = owned.use(await openBackend({ backend: "cpu", threads: compute.threads }));
  const teacher = owned.use(await loadPolicy(folder, backend));
  return async (examples) =>
    (await teacher.greedy(examples)).map(({ completions: [{ answer }] }, index) => {
      const best = [...new Set([...idsIn(answer.rank), ...idsIn(answer.slate)])];
      return { ...examples[index], relevant: new Map(best.map((id, place) => [id, best.length - place])) };
    });
}
