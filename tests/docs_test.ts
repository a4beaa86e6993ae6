import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("..", import.meta.url));
const MANUAL = readdirSync(join(ROOT, "docs")).filter((name) => name.endsWith(".md")).map((name) =>
  `docs/${name}`
);
const PAGES = ["README.md", "CHANGELOG.md", ...MANUAL];

/** A path in one of these is ours. Others, such as `runs/shop`, are the user's. */
const SOURCE_FOLDERS = `.ci actors base bench bin cli clients compute configs coordinator data docs doctor
  examples experiments library monitoring policy proto ranking rewards runtime scripts serving storage tests`
  .split(
    /\s+/,
  );

/** A page without its code blocks, where `#` and brackets mean other things. */
const proseOf = (page) => readFileSync(join(ROOT, page), "utf8").replace(/^ *```[^]*?^ *```/gm, "");

const matchesIn = (page, pattern) => Array.from(proseOf(page).matchAll(pattern), ([, match]) => match);

const linksOf = (page) => matchesIn(page, /\]\(([^)\s]+)\)/g).filter((link) => !/^[a-z]+:/.test(link));

/** As GitHub makes them of headings. */
const anchorsOf = (page) =>
  matchesIn(page, /^#+ (.+)$/gm).map((heading) =>
    heading.toLowerCase().replace(/[^\p{L}\p{N} _-]/gu, "").replaceAll(" ", "-")
  );

function assertNoneBroken(find, isSound) {
  const found = PAGES.flatMap((page) => find(page).map((text) => ({ page, text })));
  assert.ok(found.length > 50);
  const broken = found.filter(({ page, text }) => !isSound(text, page));
  assert.deepEqual(broken.map(({ page, text }) => `${page}: ${text}`), []);
}

Deno.test("every relative link in the manual leads to a file, and its anchor to a heading", () => {
  assertNoneBroken(linksOf, (link, page) => {
    const [path, anchor] = link.split("#");
    const target = path ? join(dirname(page), path) : page;
    return existsSync(join(ROOT, target)) && (anchor === undefined || anchorsOf(target).includes(anchor));
  });
});

Deno.test("every source path that the manual names exists", () => {
  const pathsOf = (page) =>
    matchesIn(page, /`([\w.-]+\/[\w./-]*)`/g).filter((path) =>
      SOURCE_FOLDERS.includes(path.split("/")[0]) || /^\w.*\.ts$/.test(path)
    );
  assertNoneBroken(pathsOf, (path) => existsSync(join(ROOT, path)));
});

Deno.test("the README links to every page of the manual", () => {
  const links = linksOf("README.md");
  assert.deepEqual(MANUAL.filter((page) => !links.includes(page)), []);
});
