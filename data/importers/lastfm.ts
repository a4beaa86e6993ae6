import { InputError } from "../../base/errors.ts";
import { streamText } from "../../base/text.ts";
import type { Example } from "../../ranking/example.ts";
import { components } from "../divide.ts";
import { parseExample, recommendation } from "../examples.ts";
import { withoutExtras } from "../extra_fields.ts";
import { looksLikeJson } from "../records.ts";
import { type PrepareSettings, SHORT_HISTORY } from "../settings.ts";
import { findFile, type Source } from "../sources.ts";
import { tidyName } from "../tables/cells.ts";
import { type Importer, type PublishedLog, publishedLogImporter } from "./logs.ts";
import { pooledImporter, type PooledSet } from "./pooled.ts";
import { Fields } from "./record_fields.ts";

export const HETREC: PublishedLog = {
  logs: ["user_taggedartists-timestamps.dat", "user_taggedartists.dat"],
  titles: ["artists.dat"],
  formatOf: (name) => name === "artists.dat" ? { quoting: "none" } : {},
};

/** LastFM as HetRec's log, or as S-DPO's examples, in its form or already in ours. */
export const importLastfm: Importer = async (source, context) => {
  const { settings } = context;
  if (await isLog(source, settings)) return publishedLogImporter(HETREC)(source, context);
  if (settings.split !== undefined) {
    throw new InputError(
      `${source.path}: --split needs a log, and S-DPO's examples name no users. Leave it out.`,
    );
  }
  return pooledImporter(S_DPO)(source, context);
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
    return recommendation(keyOf([...history, next]), history, [...pool], [next]);
  },
  group: byListener,
  finish: (example, { maxHistory = SHORT_HISTORY }, id) => ({
    ...example,
    id,
    history: example.history.slice(-maxHistory),
  }),
};

function keyOf(artists: readonly string[]): string {
  return artists.join("\n");
}

/**
 * The records name no listener, but one listener's windows follow on from each other: a history and its next
 * artist make the next history. Split apart, a training history would hold the answer to a test example.
 */
function byListener(examples: readonly Example[]): Example[][] {
  return components(examples, ({ history, relevant }) => {
    const window = [...history, ...relevant.keys()];
    return [history, window, window.slice(1)].map(keyOf);
  });
}
