/** The one HTML file behind the dashboard and the reports. It holds all that it needs. */
import { createHash } from "node:crypto";
import { stripTypeScriptTypes } from "node:module";
import uplotScript from "uplot/dist/uPlot.iife.min.js" with { type: "text" };
import uplotStyle from "uplot/dist/uPlot.min.css" with { type: "text" };
import uplotLicense from "uplot/LICENSE" with { type: "text" };
import cards from "./browser/cards.ts" with { type: "text" };
import chart from "./browser/chart.ts" with { type: "text" };
import dom from "./browser/dom.ts" with { type: "text" };
import group from "./browser/group.ts" with { type: "text" };
import main from "./browser/main.ts" with { type: "text" };
import pageStyle from "./browser/page.css" with { type: "text" };
import cardsStyle from "./browser/cards.css" with { type: "text" };
import groupStyle from "./browser/group.css" with { type: "text" };
import plot from "./browser/plot.ts" with { type: "text" };
import table from "./browser/table.ts" with { type: "text" };
import format from "./view/format.ts" with { type: "text" };
import type { View } from "./view/view.ts";

const IMPORT = /^import\s[^;]*;$/gm;

/** The modules share one scope, in the order of their imports, so their top-level names must differ. */
const SCRIPT = withUnixLines([
  `/*\n${uplotLicense}*/`,
  uplotScript,
  ...[format, dom, plot, chart, group, table, cards, main].map((source) =>
    stripTypeScriptTypes(source).replace(IMPORT, "")
  ),
]);
const STYLE = withUnixLines([uplotStyle, pageStyle, cardsStyle, groupStyle]);

const ICON = "data:image/svg+xml," + encodeURIComponent(
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16" stroke-width="3" stroke-linecap="round">' +
    '<path d="M2 3h12" stroke="#3b74d9"/><path d="M2 8h8" stroke="#d9772b"/><path d="M2 13h4" stroke="#8a93a0"/></svg>',
);

/** Only our own script and style run, no string can become markup, and no other host can be reached. */
export const CONTENT_POLICY: string = [
  "default-src 'none'",
  `script-src ${hashOf(SCRIPT)}`,
  `style-src ${hashOf(STYLE)}`,
  "img-src data:",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

/** A page whose view is live, or that has none yet, keeps itself up to date. */
export function renderPage(view: View | undefined): string {
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="content-security-policy" content="${CONTENT_POLICY}">
<title>fgrpo</title>
<link rel="icon" href="${ICON}">
<style>${STYLE}</style>
</head>
<body>
<header><h1>fgrpo</h1><span id="state" role="status"></span><p id="facts"></p></header>
<p id="conclusion"></p>
<p id="resume" hidden>To go on from the last checkpoint: <code></code></p>
<main><noscript>This page draws its charts with JavaScript.</noscript></main>
<script id="view" type="application/json">${JSON.stringify(view ?? null).replaceAll("<", "\\u003c")}</script>
<script type="module">${SCRIPT}</script>
</body>
</html>
`;
}

/** A browser hashes the text after it has made line ends uniform, and a checkout may have changed ours. */
function withUnixLines(parts: readonly string[]): string {
  return parts.join("\n").replaceAll("\r\n", "\n");
}

function hashOf(text: string): string {
  return `'sha256-${createHash("sha256").update(text).digest("base64")}'`;
}
