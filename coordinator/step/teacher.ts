/** A trained pointer policy, whose answers a language model's warm start imitates. */
import { InputError } from "../../base/errors.ts";
import { openBackend } from "../../compute/open.ts";
import type { Config } from "../../configs/config.ts";
import type { Format } from "../../configs/schema/prompt.ts";
import { kindOf } from "../../policy/kinds.ts";
import { loadPolicy, readModelFolder } from "../../policy/model_folder.ts";
import type { Example, Task } from "../../ranking/example.ts";
import { idsIn } from "../../ranking/repair.ts";

/** Gives examples whose labels are the teacher's slate, graded in the order of its ranking. */
export type Teach = (examples: readonly Example[]) => Promise<readonly Example[]>;

/** @throws InputError unless the config's teacher, if it has one, was trained for `task` alone. */
export async function checkTeacher({ warm_start: { teacher } }: Config, task: Task): Promise<void> {
  if (teacher === undefined) return;
  const { task: own } = kindOf((await readModelFolder(teacher)).spec);
  if (own === task) return;
  const fault = own ? `was trained for ${own}, but the data is for ${task}` : "is not a pointer policy";
  throw new InputError(`warm_start.teacher: ${teacher} ${fault}.`);
}

export async function openTeacher(
  folder: string,
  { compute, rollout }: Config,
  owned: AsyncDisposableStack,
): Promise<Teach> {
  const backend = owned.use(await openBackend({ backend: "cpu", threads: compute.threads }));
  const teacher = owned.use(await loadPolicy(folder, backend));
  const picksIn = async (examples: readonly Example[], format?: Format): Promise<string[][]> =>
    (await teacher.greedy(examples, { format })).map(({ completions: [{ answer }] }) => [
      ...new Set([...idsIn(answer.rank), ...idsIn(answer.slate)]),
    ]);
  return async (examples) => {
    const taught: Example[] = [];
    for (const [index, slate] of (await picksIn(examples)).entries()) {
      const example = examples[index];
      // A model whose slates cannot be empty learns the teacher's first choice.
      const best = slate.length > 0 || rollout.empty_slates
        ? slate
        : (await picksIn([example], "rank-only"))[0].slice(0, 1);
      const relevant = new Map(best.map((id, place) => [id, best.length - place]));
      taught.push({ ...example, relevant, unanswerable: best.length === 0 || undefined });
    }
    return taught;
  };
}
