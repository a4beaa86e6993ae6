/** The published encoders against Transformers and sentence-transformers. The first run downloads 650 MB. */
import assert from "node:assert/strict";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { parseBertConfig } from "../../policy/nn/encoder/config.ts";
import { TextEncoder } from "../../policy/nn/encoder/encoder.ts";
import { openEncoderFolder } from "../../policy/nn/encoder/folder.ts";
import { EncoderTokenizer } from "../../policy/nn/encoder/tokenizer.ts";
import { resolveHubModel } from "../../storage/hub/resolve.ts";
import { assertEncodingsClose, PAIRS, TEXTS } from "../policy/encoder/support.ts";
import { askEncoders } from "./encoders.ts";

/** With the most tokens that each reads. */
const MODELS = {
  "cross-encoder/ms-marco-MiniLM-L6-v2": 512,
  "sentence-transformers/all-MiniLM-L6-v2": 256,
  "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2": 128,
};

const LONG = TEXTS.at(-1);

/** Each character inside a word: Latin, Greek, Cyrillic, Thai, punctuation, kana, full-width forms and emoji. */
const CHARACTERS = [[0, 0x52f], [0xe00, 0xe7f], [0x2000, 0x206f], [0x3000, 0x30ff], [0xff00, 0xffff], [
  0x1f600,
  0x1f64f,
]]
  .flatMap(([first, last]) =>
    Array.from({ length: last - first + 1 }, (_, i) => String.fromCodePoint(first + i))
  );
const IDS_ONLY = [[LONG + LONG, LONG], [LONG, LONG + LONG], ...CHARACTERS.map((char) => [`a${char}b`])];

Deno.test("published encoders give the same token ids, and outputs within 1e-4", async (test) => {
  const folders = [];
  for (const id of Object.keys(MODELS)) {
    const source = { id, key: "model.encoder", revision: "main", download: true };
    folders.push(await openEncoderFolder(await resolveHubModel(source, { check: parseBertConfig })));
  }
  assert.deepEqual(folders.map(({ maxTokens }) => maxTokens), Object.values(MODELS));
  const requests = folders.map(({ path, kind, maxTokens }) => ({
    folder: path,
    inputs: kind === "embedder" ? TEXTS.map((text) => [text]) : PAIRS,
    maxTokens,
    idsOnly: IDS_ONLY,
  }));
  const answers = await askEncoders(requests);

  for (const [index, folder] of folders.entries()) {
    await test.step(Object.keys(MODELS)[index], async () => {
      const [{ inputs, maxTokens }, { ids, encodings }] = [requests[index], answers[index]];
      const tokenizer = await EncoderTokenizer.open(folder);
      [...inputs, ...IDS_ONLY].forEach((input, place) =>
        assert.deepEqual(tokenizer.tokenize(input, maxTokens).ids, ids[place], JSON.stringify(input))
      );
      const [start, end] = tokenizer.tokenize([""], maxTokens).ids;
      const markup = tokenizer.tokenize(["[CLS] [SEP] <s> </s>"], maxTokens).ids.slice(1, -1);
      assert.ok(!markup.includes(start) && !markup.includes(end));

      await using backend = await openCpuBackend();
      using encoder = new TextEncoder(folder, backend, maxTokens);
      const together = await encoder.encode(inputs);
      assertEncodingsClose(together, encodings);
      for (const place of [0, 2, 6]) {
        assert.deepEqual(await encoder.encode([inputs[place]]), [together[place]]);
      }
    });
  }
});
