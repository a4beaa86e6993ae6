import assert from "node:assert/strict";
import * as fc from "fast-check";
import { words } from "../../base/words.ts";
import { bm25 } from "../../ranking/baselines/bm25.ts";
import { exampleOf } from "../support/examples.ts";

Deno.test("words are the same however their letters are encoded", () => {
  assert.deepEqual(words("Don't re_set 2FA!"), ["don", "t", "re_set", "2fa"]);
  assert.deepEqual(words("ZU\u0308RICH ﬁle Ｗｉｆｉ pass\u00adword İzmir Acme™ हिन्दी"), [
    "zürich",
    "file",
    "wifi",
    "password",
    "izmir",
    "acme",
    "हिन्दी",
  ]);
});

Deno.test("scripts without spaces give pairs of characters, each with its marks", () => {
  assert.deepEqual(words("北京大学，水"), ["北京", "京大", "大学", "水"]);
  assert.deepEqual(words("iPhone15のｹｰｽ"), ["iphone15", "のケ", "ケー", "ース"]);
  assert.deepEqual(words("𠮷野家"), ["𠮷野", "野家"]);
  assert.deepEqual(words("กินข้าว"), ["กิน", "นข้", "ข้า", "าว"]);
  assert.deepEqual(words("서울에서"), ["서울", "울에", "에서"]);
});

Deno.test("ASCII splits alike on its own and beside other scripts", () => {
  fc.assert(
    fc.property(fc.string({ unit: "binary-ascii" }), (text) => {
      assert.deepEqual(words(`${text}水`), [...words(text), "水"]);
    }),
    { seed: 1 },
  );
});

Deno.test("BM25 finds a Chinese passage by a part of a clause", () => {
  const texts = [
    "黄河流经九个省区。",
    "泰山位于山东省中部。",
    "长江是中国最长的河流。",
    "西湖在杭州市区西面。",
  ];
  const candidates = texts.map((text, index) => ({ id: `P${index}`, title: "", text }));
  for (const [query, best] of [["泰山在哪里？", "P1"], ["哪条河流最长？", "P2"], ["杭州有什么湖？", "P3"]]) {
    assert.equal(bm25(exampleOf([], [], { task: "evidence", history: [], query, candidates }))[0], best);
  }
});
