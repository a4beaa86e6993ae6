/** A trained pointer policy, whose answers a language model's warm start imitates. */
import { InputError } from "../../base/errors.ts";
import { openBackend } from "../../compute/open.ts";
import type { Config } from "../../configs/config.ts";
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
