/** The published encoders against Transformers and sentence-transformers. The first run downloads 2.5 GB. */
import assert from "node:assert/strict";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { parseBertConfig } from "../../policy/nn/encoder/config.ts";
import { TextEncoder } from "../../policy/nn/encoder/encoder.ts";
import { inspectEncoderFolder } from "../../policy/nn/encoder/folder.ts";
import { checkScript } from "../../policy/nn/encoder/script.ts";
import { EncoderTokenizer } from "../../policy/nn/encoder/tokenizer.ts";
import { cosine } from "../../policy/pointer/features.ts";
import { resolveHubModel } from "../../storage/hub/resolve.ts";
import { assertEncodingsClose, PAIRS, TEXTS } from "../policy/encoder/support.ts";
import { askEncoders } from "./encoders.ts";

/** With the most tokens that each reads. */
const MODELS = {
  "cross-encoder/ms-marco-MiniLM-L6-v2": 512,
  "sentence-transformers/all-MiniLM-L6-v2": 256,
  "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2": 128,
  "FacebookAI/xlm-roberta-base": 512,
  "sentence-transformers/all-mpnet-base-v2": 384,
  "distilbert/distilbert-base-uncased": 512,
};

/** Wide models are slow, so they get few texts. The last reaches all of MPNet's buckets of distances. */
const FEW = { inputs: [0, 6, 11].map((index) => [TEXTS[index]]), maxTokens: 136 };

/** By whether only a multilingual encoder reads them. */
const SCRIPTS = {
  western: [
    "Die Bibliothek öffnet um neun Uhr",
    "La bibliothèque ouvre à neuf heures",
    "Tokyo (東京) is the capital",
  ],
  others: [
    "ห้องสมุดเริ่มให้บริการตั้งแต่เก้านาฬิกา",
    "Библиотека открывается в девять часов утра",
    "Η βιβλιοθήκη ανοίγει στις εννέα το πρωί",
    "تفتح المكتبة أبوابها في الساعة التاسعة صباحا",
    "הספרייה נפתחת בשעה תשע בבוקר",
    "पुस्तकालय सुबह नौ बजे खुलता है",
    "图书馆每天早上九点开门",
    "図書館は毎朝九時に開きます",
    "도서관은 매일 아침 아홉 시에 문을 엽니다",
  ],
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
const IDS_ONLY = [
  ...TEXTS.map((text) => [text]),
  [LONG + LONG, LONG],
  [LONG, LONG + LONG],
  ...CHARACTERS.map((char) => [`a${char}b`]),
];

Deno.test("published encoders give the same token ids, and outputs within 1e-4", async (test) => {
  const folders = [];
  for (const id of Object.keys(MODELS)) {
    const source = { id, key: "model.encoder", revision: "main", download: true };
    folders.push(await inspectEncoderFolder(await resolveHubModel(source, { check: parseBertConfig })));
  }
  assert.deepEqual(folders.map(({ maxTokens }) => maxTokens), Object.values(MODELS));
  const requests = folders.map(({ path, kind, maxTokens, width }) => ({
    folder: path,
    inputs: kind === "embedder" ? TEXTS.map((text) => [text]) : PAIRS,
    maxTokens,
    ...width > 384 && FEW,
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
      assert.deepEqual(await encoder.encode([inputs[0]]), [together[0]]);

      const isMultilingual = folder.config.vocabulary > 1e5;
      for (const text of [...SCRIPTS.western, ...SCRIPTS.others]) {
        const isRead = await checkScript(folder, { texts: [text] }).then(() => true, () => false);
        assert.equal(isRead, isMultilingual || SCRIPTS.western.includes(text), text);
      }

      using quantized = new TextEncoder(folder, backend, maxTokens, "int8");
      const rounded = await quantized.encode(inputs);
      const cosines = rounded.map(({ vector }, place) => cosine(vector, together[place].vector));
      // An empty text has no tokens over which errors average out.
      assert.ok(
        cosines.every((one, place) => one < 1 && one >= (inputs[place][0].trim() ? 0.99 : 0.98)),
        `${cosines}`,
      );
      assert.deepEqual(await quantized.encode([inputs[0]]), [rounded[0]]);
    });
  }
});
