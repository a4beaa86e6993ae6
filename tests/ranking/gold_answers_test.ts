import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { parseExample } from "../../data/examples.ts";
import { answerF1, answersIn, withWeakLabels } from "../../ranking/gold_answers.ts";
import { measure } from "../../ranking/metrics.ts";

const TEXTS = ["Yes, it opened in 1950.", "It lies in New-York.", "Yorkshire, 19500 BC.", "東京都に住む"];
const question = (more: object) =>
  parseExample(
    { id: "q", query: "?", candidates: TEXTS.map((text, id) => ({ id, text })), ...more },
    "test",
    {
      labelled: "optional",
    },
  );

Deno.test("a reply's F1 is SQuAD's", () => {
  assert.equal(answerF1("The U.S. Navy!", ["us navy"]), 1);
  assert.equal(answerF1("Sol Bamba", ["London", 'Souleymane "Sol" Bamba']), 0.8);
  assert.equal(answerF1("no no no", ["no"]), 0.5);
  assert.equal(answerF1("A", ["A"]), 1);
  assert.equal(answerF1("", ["1950"]), 0);

  const random = new Random("f1");
  const text = () => range(1 + random.below(5)).map(() => `w${random.below(4)}`).join(" ");
  for (const _ of range(200)) {
    const [a, b] = [text(), text()];
    assert.equal(answerF1(a, [b]), answerF1(b, [a]));
    assert.equal(answerF1(a, [b]) === 1, a.split(" ").sort().join() === b.split(" ").sort().join());
  }
});

Deno.test("answers are read under each of their names", () => {
  assert.deepEqual(answersIn({ Answer: 1950, golden_answers: [" a ", "", null, "a"] }), ["a", "1950"]);
  assert.deepEqual(answersIn({ answer: { id: 1 }, other: "a" }), []);
});

Deno.test("weak labels are the passages that hold an answer's whole words, and true labels come first", () => {
  const weak = (more: object) => withWeakLabels([question(more)]).map(({ relevant }) => [...relevant.keys()]);
  assert.deepEqual(weak({ answers: ["1950", "new york"] }), [["0", "1"]]);
  assert.deepEqual(weak({ answer: "東京" }), [["3"]]);
  assert.deepEqual(weak({ answer: "1950", relevant: ["2"] }), [["2"]]);
  for (const answer of ["yes", "Paris", "?", undefined]) assert.deepEqual(weak({ answer }), []);
});

Deno.test("an example without labels has no metric that needs them", () => {
  const prediction = {
    ranking: ["0"],
    slate: ["0"],
    completed: ["0"],
    rewards: { slate: 1, rank: 0, total: 1 },
  };
  assert.deepEqual(measure(question({ answer: "1950" }), prediction), {
    slate_reward: 1,
    rank_reward: 0,
    reward: 1,
  });
});
