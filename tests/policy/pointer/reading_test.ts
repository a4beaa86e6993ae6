/** How queries and passages reach the encoder and the word features. */
import assert from "node:assert/strict";
import { range } from "../../../base/lists.ts";
import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { parseConfig } from "../../../policy/config.ts";
import { describePolicy, kindFor, openPolicy } from "../../../policy/kinds.ts";
import { loadPolicy } from "../../../policy/model_folder.ts";
import { openEncoderFolder } from "../../../policy/nn/encoder/folder.ts";
import { EncoderTokenizer } from "../../../policy/nn/encoder/tokenizer.ts";
import { encodeEvidence } from "../../../policy/pointer/evidence/encodings.ts";
import { evidenceFeatures } from "../../../policy/pointer/evidence/features.ts";
import { subjectOf, withHiddenTitles } from "../../../policy/pointer/evidence/titles.ts";
import { documentFrequencies } from "../../../policy/pointer/evidence/word_weights.ts";
import { tinyEncoder, twoHopExamples } from "../../support/pointer.ts";
import { refused, scratch } from "../../support/scratch.ts";

const FOLDERS = {
  "cross-encoder": await openEncoderFolder(tinyEncoder()),
  embedder: await openEncoderFolder(tinyEncoder("embedder")),
};

const configOf = (model = {}) =>
  parseConfig({
    model: { ...kindFor("pointer", "evidence").defaults({}).model, encoder: tinyEncoder(), ...model },
  });

const exampleOf = (query, ...passages) => ({
  id: "q",
  task: "evidence",
  history: [],
  query,
  candidates: passages.map((one, at) => ({
    id: `P${at}`,
    title: "",
    ...typeof one === "string" ? { text: one } : one,
  })),
  relevant: new Map(),
});

/** The encoder likes the word "river". Gives the encoded example, and all that the encoder was given. */
async function read(example, model = {}, kind = "cross-encoder") {
  const inputs = [];
  const encode = (given) => {
    inputs.push(...given);
    return given.map((texts) => Number(texts.at(-1).includes("river")))
      .map((score) => ({ score, vector: Float32Array.of(score, 1 - score), truncated: false }));
  };
  const encoder = { folder: FOLDERS[kind], maxTokens: 64, encode };
  const [encoded] = await encodeEvidence([example], encoder, configOf(model).model);
  return { encoded, encodings: encoded.candidates.map(({ encoding }) => encoding), inputs };
}

function featuresOf(example, model) {
  const features = evidenceFeatures(documentFrequencies(twoHopExamples(8)), 2, configOf(model).model).of(
    example,
  );
  return { scalars: features.candidates.map(({ scalars }) => scalars), links: features.links([0]) };
}

const FILLER = "The band was in the film. ";

Deno.test("an answer past the cut is found: a passage gets its best window, under its title", async () => {
  for (const kind of Object.keys(FOLDERS)) {
    const text = `${FILLER.repeat(40)}The river is in the city. ${FILLER.repeat(10)}`;
    const example = exampleOf("which river", { title: "Born", text }, FILLER, "the river");
    const { encodings: [long, other, short], inputs } = await read(example, {}, kind);
    assert.ok(long.score === short.score && long.score > other.score);
    assert.match(text.slice(...long.window), /The river is in/);
    assert.deepEqual([long.truncated, short.window], [false, undefined]);
    const tokenizer = await EncoderTokenizer.open(FOLDERS[kind]);
    assert.ok(inputs.every((input) => !tokenizer.tokenize(input, 64).truncated));
    assert.ok(inputs.slice(1, -2).every((input) => input.at(-1).startsWith("Born: The ")));

    const { encodings: [limited] } = await read(example, { encoder_windows: 2 }, kind);
    assert.deepEqual([limited.score, limited.truncated], [other.score, true]);
    assert.ok((await read(example, { encoder_windows: 1 }, kind)).inputs.flat().includes(`Born: ${text}`));
  }
});

Deno.test("word features reach a best window that lies past the text that they would read", async () => {
  const example = exampleOf("river", `${FILLER.repeat(500)}The river.`, `The river. ${FILLER.repeat(500)}`);
  const { scalars: [late, early] } = featuresOf((await read(example, { encoder_windows: 100 })).encoded);
  assert.deepEqual(late.slice(3, 5), [2, 2]);
  assert.deepEqual(early.slice(3, 5), [2, 2]);
});

Deno.test("a long query is cut once, to half of the tokens, and its rest changes nothing", async () => {
  const [long, longer] = await Promise.all(
    [400, 20_000].map((words) => read(exampleOf("the ".repeat(words), "a", "b"))),
  );
  assert.deepEqual(longer.inputs, ["a", "b"].map((text) => ["the ".repeat(30).trim(), text]));
  assert.ok(longer.encodings.every(({ truncated }) => truncated));
  assert.deepEqual(featuresOf(longer.encoded), featuresOf(long.encoded));
});

Deno.test("a title on a string's first line is read as one that is given apart", async () => {
  const [example] = twoHopExamples(1);
  const apart = await read(example);
  for (const join of [(title, text) => `${title}\n${text}`, (title, text) => `## ${title} \r\n\r\n${text}`]) {
    const strings = exampleOf(
      example.query,
      ...example.candidates.map(({ title, text }) => join(title, text)),
    );
    const joined = await read(strings);
    assert.deepEqual(joined.inputs, apart.inputs);
    const bare = exampleOf(example.query, ...strings.candidates.map(({ text }) => ({ id: text, text: "" })));
    assert.deepEqual((await read(bare)).inputs, apart.inputs);
    assert.deepEqual(featuresOf(joined.encoded), featuresOf(apart.encoded));
    assert.equal((await read(strings, { infer_titles: false })).inputs[0][1], strings.candidates[0].text);
  }
});

Deno.test("without a title, a text's subject stands in for it", async () => {
  const subjects = {
    "Kill the Lights is the fifth album": "Kill the Lights",
    "Marc Bolan (born 1947) sang": "Marc Bolan",
    "The Evens are a duo": "Evens",
    "Kiss Land Kiss Land is an album": "Kiss Land",
    "Kiss Land. It is an album": "Kiss Land",
    "refund policy: open the payment": "refund policy",
    "東京（とうきょう）は首都": "東京",
    "": "",
  };
  assert.deepEqual(Object.keys(subjects).map(subjectOf), Object.values(subjects));
  const [example] = twoHopExamples(1);
  const untitled = await read(exampleOf(example.query, ...example.candidates.map(({ text }) => text)));
  const named = ({ encoded }) => featuresOf(encoded).links.map((row) => row.slice(0, 4));
  assert.deepEqual(named(untitled), named(await read(example)));
});

Deno.test("training hides some titles, and rewards still see them", () => {
  const examples = twoHopExamples(40);
  const varied = withHiddenTitles(examples, 1, configOf());
  const shown = varied.map(({ candidates }) => candidates.filter(({ title }) => title).length);
  assert.ok([0, 3, 6].every((count) => shown.includes(count)));
  assert.deepEqual(varied.map((example) => example.shuffled?.from ?? example), examples);
  assert.equal(withHiddenTitles(examples, 1, configOf({ infer_titles: false })), examples);
});

Deno.test("prefixes go before the query and every window, and E5 has its own by default", async () => {
  const model = { query_prefix: "q: ", passage_prefix: "p: " };
  const { inputs: [query, ...windows] } = await read(
    exampleOf("who", FILLER.repeat(9), "a"),
    model,
    "embedder",
  );
  assert.deepEqual(query, ["q: who"]);
  assert.ok(windows.length > 2 && windows.every(([text]) => text.startsWith("p: ")));

  const prefixOf = (encoder) => parseConfig({ model: { encoder } }).model.query_prefix;
  assert.deepEqual(
    [
      "intfloat/e5-small-v2",
      "intfloat/multilingual-e5-large",
      "intfloat/multilingual-e5-large-instruct",
      "a/b",
    ].map(prefixOf),
    ["query: ", "query: ", undefined, undefined],
  );
});

Deno.test("a saved model keeps its prefixes, windows and precision", async () => {
  using folder = scratch();
  await using backend = await openCpuBackend({ threads: 1 });
  const train = [exampleOf("who", FILLER.repeat(9), "the river")];
  const open = async (model) =>
    openPolicy(
      await describePolicy(configOf({ encoder_tokens: 32, ...model }), { train, validation: [], test: [] }),
      backend,
    );
  using policy = await open({ query_prefix: "q: ", passage_prefix: "p: " });
  using plain = await open({});
  await policy.save(folder.dir);
  using loaded = await loadPolicy(folder.dir, backend);
  assert.equal(loaded.config.model.encoder_precision, "int8");
  assert.deepEqual(await loaded.scorePools(train), await policy.scorePools(train));
  assert.notDeepEqual(await loaded.scorePools(train), await plain.scorePools(train));
});

Deno.test("an encoder that cannot read the data's script stops the run, and names one that can", async () => {
  const describe = (...train) => describePolicy(configOf(), { train, validation: [], test: [] });
  const thai = "ห้องสมุดเริ่มให้บริการตั้งแต่เก้านาฬิกา";
  await refused(
    describe(exampleOf("ห้องสมุดเปิดกี่โมง", thai)),
    /script of the queries: 100%.*paraphrase-multilingual-MiniLM/,
  );
  await refused(describe(exampleOf("when", thai)), /script of the passages/);
  await describe(exampleOf("when", thai, ...range(9).map(() => FILLER)));
});
