import { join } from "node:path";
import { parseConfig } from "../../policy/config.ts";
import { describePolicy, openPolicy } from "../../policy/kinds.ts";
import { TextEncoder } from "../../policy/nn/encoder/encoder.ts";
import { DEFAULT_BLEND } from "../../policy/pointer/recommender/blend.ts";
import { ItemCatalogue, reduceTitles } from "../../policy/pointer/recommender/catalogue.ts";
import { countItems } from "../../policy/pointer/recommender/counts.ts";
import { RECOMMENDER, RecommenderFolder } from "../../policy/pointer/recommender/files.ts";
import { initialScorer } from "../../policy/pointer/recommender/weights.ts";
import { openEncoder } from "../../policy/pointer/spec.ts";
import { writeSafetensors } from "../../storage/safetensors/file.ts";
import { backend } from "../policy/items.ts";
import { aisleOf, example, IDS, SETTINGS, shoppers } from "../policy/recommender/shop.ts";
import { tinyEncoder } from "../support/pointer.ts";

/** Every third item is in stock, as a spreadsheet writes that. */
export const ITEMS = IDS.map((id, at) => ({
  id,
  title: "",
  text: "",
  fields: { aisle: aisleOf(id), in_stock: at % 3 === 0 ? "TRUE" : "FALSE", price: 1 + at % 5 },
}));

/** Saves an untrained recommender of {@link ITEMS} that reads titles, retrieves pools of 8, and knows the `season`. */
export async function saveShop(dir: string, seed = 1) {
  const model = { ...SETTINGS, encoder: tinyEncoder("embedder"), pool_size: 8, fields: ["season"] };
  const config = parseConfig({ seed, model });
  const train = [{ ...example("e", [IDS[0]], IDS[1]), fields: { season: "summer" } }];
  const spec = await describePolicy(config, { train, validation: [], test: [] });
  using encoder = new TextEncoder(await openEncoder(spec.base), backend, 32);
  const titles = reduceTitles((await encoder.encode(IDS.map((id) => [id]))).map(({ vector }) => vector));
  const catalogue = new ItemCatalogue(ITEMS, titles);
  const scorer = initialScorer(config.model, catalogue, seed);

  const folder = new RecommenderFolder(join(dir, RECOMMENDER));
  Deno.mkdirSync(folder.dir, { recursive: true });
  await folder.writeItems(ITEMS, titles);
  await folder.writeCounts(await countItems(catalogue, shoppers(12)));
  await folder.writeBlends({ given: DEFAULT_BLEND, retrieved: DEFAULT_BLEND });
  await writeSafetensors(
    folder.scorerPath("all"),
    [...scorer.shapes].map(([name, shape]) => ({
      name,
      shape,
      load: async () => (await scorer.read(name)).data,
    })),
  );
  using policy = await openPolicy(spec, backend);
  await policy.save(dir);
}
