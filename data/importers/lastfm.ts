import { InputError } from "../../base/errors.ts";
import { streamText } from "../../base/text.ts";
import type { Example } from "../../ranking/example.ts";
import { parseExample } from "../examples.ts";
import { withoutExtras } from "../extra_fields.ts";
import { looksLikeJson } from "../records.ts";
import type { PrepareSettings } from "../settings.ts";
import { findFile, type Source } from "../sources.ts";
import { tidyName } from "../tables/cells.ts";
import { Fields } from "./fields.ts";
import { HETREC, type Importer, publishedLogImporter } from "./logs.ts";
import { pooledImporter, type PooledSet } from "./pooled.ts";

/** LastFM as HetRec's log, or as S-DPO's examples, in its form or already in ours. */
export const importLastfm: Importer = async (source, settings, tally) => {
  if (await isLog(source, settings)) return publishedLogImporter(HETREC)(source, settings, tally);
  if (settings.split !== undefined) {
    throw new InputError(
      `${source.path}: --split needs a log, and S-DPO's examples name no users. Leave it out.`,
    );
  }
  return pooledImporter(S_DPO)(source, settings, tally);
};

async function isLog({ path, files, isSingleFile }: Source, { encoding }: PrepareSettings): Promise<boolean> {
  if (!isSingleFile) {
    return findFile(files, HETREC.logs) !== undefined || files.some(({ name }) => name.endsWith(".dat"));
  }
  for await (const text of streamText(path, { encoding })) {
    if (text.trim() !== "") return !looksLikeJson(text);
  }
  return false;
}

const S_DPO: PooledSet = {
  records: "histories",
  parse(record, { minHistory = 1 }) {
    const fields = new Fields(record, "LastFM in S-DPO's form");
    if (fields.get("candidates") !== undefined) {
      return withoutExtras(parseExample(record.value, record.place));
    }
    const names = (key: string): string[] => {
      const value = fields.get(key);
      const list = typeof value === "string" ? value.split("::") : fields.list(key);
      return list.map((name) => tidyName(fields.text(key, name))).filter(Boolean);
    };
    const history = names("historyList");
    const pool = new Set(names("itemList"));
    const next = tidyName(fields.text("trueSelection"));
    if (!pool.has(next)) return "histories whose next artist is not in their pool";
    if (history.length < minHistory) return `histories shorter than ${minHistory}`;
    const candidates = [...pool].map((id) => ({ id, title: "", text: "" }));
    const id = keyOf([...history, next]);
    return { id, task: "recommendation", history, query: "", candidates, relevant: new Map([[next, 1]]) };
  },
  group: byListener,
  finish: (example, { maxHistory }, id) => ({ ...example, id, history: example.history.slice(-maxHistory) }),
};

function keyOf(artists: readonly string[]): string {
  return artists.join("\n");
}

/**
 * The records name no listener, but one listener's windows follow on from each other: a history and its next
 * artist make the next history. Split apart, a training history would hold the answer to a test example.
 */
function byListener(examples: readonly Example[]): Example[][] {
  const parents = new Map<string, string>();
  const rootOf = (key: string): string => {
    const path: string[] = [];
    for (let parent = parents.get(key); parent !== undefined; parent = parents.get(key = parent)) {
      path.push(key);
    }
    for (const step of path) parents.set(step, key);
    return key;
  };
  for (const { history, relevant } of examples) {
    const window = [...history, ...relevant.keys()];
    for (const following of [window, window.slice(1)]) {
      const [first, second] = [rootOf(keyOf(history)), rootOf(keyOf(following))];
      if (first !== second) parents.set(second, first);
    }
  }
  return [...Map.groupBy(examples, ({ history }) => rootOf(keyOf(history))).values()];
}
