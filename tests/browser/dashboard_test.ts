/// <reference lib="dom" />
import assert from "node:assert/strict";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { RemoteRun } from "../../coordinator/cluster/remote.ts";
import { writeComparisonPage } from "../../monitoring/comparison.ts";
import { statusText } from "../../monitoring/run_text.ts";
import type { Report } from "../../ranking/report.ts";
import { DISGUISED_LOOPBACK, metricsOf, monitored, rlStep, TOKEN } from "../monitoring/fake_run.ts";
import { makeCertificates, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { card, openChromium, type Page, photograph } from "./chromium.ts";
import { AWKWARD, launch, prepareRun, RL_STEPS } from "./live_run.ts";

const stateOf = (page: Page, state: string) => page.locator("#state", { hasText: state }).waitFor();
const legendOf = (page: Page, title: string) => card(page, title).locator(".legend button").allInnerTexts();
const labels = (keys: string[]) => keys.map((key) => key.split("\n")[0]);
const stepShown = async (page: Page) =>
  Number((await card(page, "Reward").locator(".at").innerText()).slice(5));

/** How many of a chart's pixels have exactly the colour of a series. */
function inked(page: Page, title: string, series: number) {
  return card(page, title).locator("canvas").evaluate((canvas: HTMLCanvasElement, series) => {
    const color = parseInt(getComputedStyle(canvas).getPropertyValue(`--series-${series}`).slice(1), 16);
    const { data } = canvas.getContext("2d")!.getImageData(0, 0, canvas.width, canvas.height);
    return data.filter((_, i) => i % 4 === 0 && (data[i] << 16 | data[i + 1] << 8 | data[i + 2]) === color)
      .length;
  }, series);
}

/** The contrast, by WCAG's formula, of the page's palette on a card. */
function contrasts(page: Page, names: string[]) {
  return page.evaluate((names) => {
    const luminance = (name: string) => {
      const hex = getComputedStyle(document.body).getPropertyValue(name);
      const [r, g, b] = [1, 3, 5].map((at) =>
        ((parseInt(hex.slice(at, at + 2), 16) / 255 + 0.055) / 1.055) ** 2.4
      );
      return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
    };
    return names.map((name) => luminance(name) / luminance("--card")).map((ratio) =>
      Math.max(ratio, 1 / ratio)
    );
  }, names);
}

async function assertInert(page: Page) {
  assert.equal(await page.locator("script").count(), 2);
  assert.equal(await page.locator("img").count(), 0);
}

Deno.test("the dashboard follows a real run, through a stop and a resume, to its report", async (t) => {
  using folder = scratch();
  const { config, dir, hurry } = prepareRun(folder);
  await using browser = await openChromium();
  await using first = await launch([config, "--out", dir, "--set", "rollout.actors=1"]);
  await using live = await browser.visit(first.url);
  const { page } = live;
  const reportUrl = pathToFileURL(join(dir, "report.html")).href;

  await t.step("it updates without being loaded again", async () => {
    await stateOf(page, "Live");
    const before = await stepShown(page);
    await until(async () => await stepShown(page) > before);
    assert.deepEqual(live.requests, [first.url, first.url.replace("?", "events?")]);
  });

  await t.step("it shows rewards, baselines, misses, speed and actors", async () => {
    assert.deepEqual(labels(await legendOf(page, "Reward")), ["Slate", "Rank"]);
    await card(page, "Validation").getByRole("combobox").selectOption("NDCG@5");
    assert.deepEqual(labels(await legendOf(page, "Validation")).sort(), [
      "bm25",
      "co-occurrence",
      "f-grpo",
      "input-order",
      "popularity",
      "random",
      "scorer",
    ]);
    assert.deepEqual(labels(await legendOf(page, "Misses")), ["Slate miss", "Rank drop"]);
    assert.deepEqual(labels(await legendOf(page, "Throughput")), ["Examples a second"]);
    assert.deepEqual(labels(await legendOf(page, "Waiting")), ["Learner", "Rollout actors"]);
    const actors = await card(page, "Actors").innerText();
    assert.match(actors, /learner\talive\tCPU.*\tcpu\t.*\t[1-9]\d*\t0\t/);
    assert.match(actors, /rollout-0\talive\tCPU.*\tcpu\t.*\t[1-9]\d*\t0\t/);
  });

  await t.step("an item named <script> is shown as text, and marked as relevant", async () => {
    const group = card(page, "A sampled group");
    await group.locator(".completion li.relevant").getByText("<script>", { exact: true }).first().waitFor();
    await group.getByText(AWKWARD[1], { exact: true }).first().waitFor();
    assert.equal(await group.locator(".completion").count(), 8);
    for (const phase of ["slate", "rank"]) {
      const texts = await group.locator(`.completion .${phase} .advantage`).allInnerTexts();
      const total = texts.reduce((total, text) => total + Number(text.replace("−", "-")), 0);
      assert.ok(texts.length === 8 && Math.abs(total) <= 8 * 0.005, `advantages are centred: ${texts}`);
    }
    await assertInert(page);
  });

  await t.step("a menu's choice and a held group outlast updates", async () => {
    const group = card(page, "A sampled group");
    await card(page, "Throughput").getByRole("combobox").selectOption("Sampled tokens");
    await group.getByRole("button", { name: "Hold" }).click();
    const [held, before] = [await group.locator("footer").innerText(), await stepShown(page)];
    await until(async () => await stepShown(page) >= before + 4);
    assert.equal(await group.locator("footer").innerText(), held);
    assert.deepEqual(labels(await legendOf(page, "Throughput")), ["Sampled tokens a second"]);
    await group.getByRole("button", { name: "Hold" }).click();
    await until(async () => await group.locator("footer").innerText() !== held);
  });

  await t.step("its figures are those of status and scale", async () => {
    using run = await RemoteRun.find({ run: dir });
    assert.equal(String(await run.dashboard()), first.url);
    await run.scale(3);
    await until(async () => {
      const [status, tiles] = [await run.status(), await page.locator(".tiles").innerText()];
      const [, mean, step] = /Slate reward\n(\S+)\nover steps \d+–(\d+)/.exec(tiles)!;
      if (Number(step) !== status.step) return false;
      const shown = ` slate ${mean.replace("−", "-")} `;
      assert.ok(statusText(status).includes(shown), `${shown} in ${statusText(status)}`);
      return true;
    });
    assert.match(await page.locator(".tiles").innerText(), /Time left\n\d/);
  });

  await t.step("a stopped run says so and how to go on, and leaves its page", async () => {
    assert.deepEqual(live.problems, []);
    assert.ok(await page.locator("#resume").isHidden());
    first.child.kill("SIGINT");
    await stateOf(page, "Stopped");
    await first.child.status;
    const command = await page.locator("#resume code").innerText();
    assert.equal(command.replace(/^deno task /, ""), `fgrpo cluster --out ${dir} --resume`);
    await using left = await browser.visit(reportUrl, { offline: true });
    await stateOf(left.page, "Stopped");
    assert.equal(await stepShown(left.page), await stepShown(page));
    await stateOf(page, "Stopped");
  });

  await t.step("it reads in light and in dark, and in a narrow window", async () => {
    const backgrounds = new Set<string>();
    for (const colorScheme of ["dark", "light"] as const) {
      await page.emulateMedia({ colorScheme });
      await until(async () => await inked(page, "Reward", 0) > 20 && await inked(page, "Reward", 1) > 20);
      backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
      assert.ok(
        Math.min(...await contrasts(page, ["--text", "--muted", "--good", "--bad", "--waiting"])) >= 4.5,
      );
      assert.ok(Math.min(...await contrasts(page, [..."01234567"].map((index) => `--series-${index}`))) >= 3);
      await photograph(page, `run-${colorScheme}`);
    }
    assert.equal(backgrounds.size, 2);
    await page.setViewportSize({ width: 360, height: 740 });
    await until(async () => (await card(page, "Reward").locator("canvas").boundingBox())!.width < 360);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    await photograph(page, "run-narrow");
  });

  await t.step(
    "a resumed run has its address and its actors again, and the open page gets the result",
    async () => {
      await using second = await launch([config, "--out", dir, "--resume"]);
      assert.equal(second.url, first.url);
      await stateOf(page, "Live");
      assert.ok(await page.locator("#resume").isHidden());
      await card(page, "Actors").getByText("rollout-2").waitFor();
      await using resumed = await browser.visit(second.url);
      assert.match(await card(resumed.page, "Pretraining").locator(".at").innerText(), /^step 10$/);
      await card(resumed.page, "Reward").locator(".u-over").hover({ position: { x: 1, y: 50 } });
      await until(async () => await stepShown(resumed.page) === 1);
      hurry();
      await Promise.all([stateOf(resumed.page, "Finished"), stateOf(page, "Finished")]);
      assert.equal((await second.child.status).code, 0, second.log());
      assert.deepEqual(resumed.problems, []);
    },
  );

  await t.step("report.html needs no network, and agrees with report.json", async () => {
    const report: Report = JSON.parse(await Deno.readTextFile(join(dir, "report.json")));
    await using left = await browser.visit(reportUrl, { offline: true });
    await stateOf(left.page, "Finished");
    assert.equal(await stepShown(left.page), RL_STEPS);
    await photograph(left.page, "report");
    await card(left.page, "Methods").getByRole("combobox").selectOption("Recall@3");
    assert.deepEqual(
      (await card(left.page, "Methods").locator(".bars > :is(bdi, b)").allInnerTexts()).map((text) =>
        text.split(" (kept")[0]
      ),
      Object.entries(report.test).flatMap((
        [name, metrics],
      ) => [name, `${(100 * metrics["recall@3"]).toFixed(1)}%`]),
    );
    await left.page.getByText("<script>", { exact: true }).first().waitFor();
    await assertInert(left.page);
    assert.deepEqual([left.requests, left.problems], [[reportUrl], []]);
  });

  await t.step(
    "a table fits a laptop, and on a phone keeps its row names and names what is hidden",
    async () => {
      await using left = await browser.visit(reportUrl, { viewport: { width: 1366, height: 768 } });
      const table = card(left.page, "All metrics");
      for (const name of await table.locator("option").allInnerTexts()) {
        await table.getByRole("combobox").selectOption(name);
        assert.ok(await table.locator(".more").isHidden(), name);
      }
      await table.getByRole("combobox").selectOption("Recall and NDCG");
      await left.page.setViewportSize({ width: 360, height: 740 });
      await table.getByText(/^Scroll → for .*NDCG@5/).waitFor();
      const nameAt = async () => (await table.locator("td").first().boundingBox())!.x;
      const before = await nameAt();
      await table.locator(".scroller").evaluate((scroller) => scroller.scrollLeft = scroller.scrollWidth);
      await table.getByText("← Scroll back").waitFor();
      assert.equal(await nameAt(), before);
    },
  );

  await t.step("a chart zooms, and its legend hides a line", async () => {
    await using left = await browser.visit(reportUrl);
    const plot = card(left.page, "Reward").locator(".u-over");
    const stepAtLeft = () => plot.hover({ position: { x: 1, y: 50 } }).then(() => stepShown(left.page));
    await plot.dragTo(plot, {
      sourcePosition: { x: 150, y: 50 },
      targetPosition: { x: 250, y: 50 },
      steps: 4,
    });
    await until(async () => await stepAtLeft() > 10);
    await plot.dblclick();
    await until(async () => await stepAtLeft() === 1);
    await card(left.page, "Reward").getByRole("button", { name: "Rank" }).click();
    await until(async () => await inked(left.page, "Reward", 1) === 0);
    assert.ok(await inked(left.page, "Reward", 0) > 20);
  });

  await t.step("the page's policy refuses markup, should a string ever be used as some", async () => {
    await using left = await browser.visit(reportUrl);
    await assert.rejects(left.page.evaluate(() => document.body.innerHTML = "<b>"), /TrustedHTML/);
  });

  await t.step("a comparison lays its rows' curves over each other", async () => {
    const path = folder.path("comparison.html");
    const metrics = { "ndcg@5": { mean: 0.5, low: 0.4, high: 0.6 } };
    await writeComparisonPage(path, {
      caption: "Two rows",
      tables: [{ title: "Quality", cells: [["Method", "NDCG@5"], [AWKWARD[2], "50.0"]] }],
      rows: [{ label: "grpo", metrics, runs: [dir] }, { label: AWKWARD[1], metrics, runs: [dir] }],
    });
    await using left = await browser.visit(pathToFileURL(path).href, { offline: true });
    assert.deepEqual(labels(await legendOf(left.page, "Slate reward")), ["grpo", AWKWARD[1]]);
    await until(async () => await inked(left.page, "Slate reward", 1) > 20);
    assert.equal(await card(left.page, "Quality").locator("td").first().innerText(), AWKWARD[2]);
    await assertInert(left.page);
  });
});

Deno.test("with a run that the test plays", async (t) => {
  using folder = scratch();
  await using browser = await openChromium();

  await t.step(
    "over TLS, the address or the run's token as a password opens the page and its updates",
    async () => {
      const config = { monitoring: { host: DISGUISED_LOOPBACK } };
      await using run = await monitored({ config, tls: makeCertificates(folder.dir) });
      const trusting = { ignoreHTTPSErrors: true };
      await using byAddress = await browser.visit(run.url, trusting);
      await using byPassword = await browser.visit(run.bare, {
        ...trusting,
        httpCredentials: { username: "me", password: TOKEN },
      });
      run.monitor.step(rlStep(1));
      assert.match(run.url, /^https:/);
      assert.deepEqual([await stepShown(byAddress.page), await stepShown(byPassword.page)], [1, 1]);
    },
  );

  await t.step("on loopback, an address without its token shows nothing of the run", async () => {
    await using run = await monitored();
    await using live = await browser.visit(run.url);
    assert.equal((await live.page.goto(run.bare))!.status(), 401);
    assert.match(await live.page.locator("body").innerText(), /^Open the address that the run printed/);
  });

  await t.step(
    "a hidden line stays hidden when another is added, and no two baselines look alike",
    async () => {
      await using run = await monitored();
      run.monitor.validation({ stage: "rl", step: 0, metrics: metricsOf(0.5) });
      await using live = await browser.visit(run.url);
      const chart = card(live.page, "Validation");
      await chart.getByRole("button", { name: "f-grpo" }).click();
      run.monitor.baselines(
        Object.fromEntries([1, 2, 3, 4, 5, 6].map((n) => [`row ${n}`, metricsOf(n / 10)])),
      );
      await chart.getByRole("button", { name: "row 6" }).waitFor();
      assert.equal(await chart.getByRole("button", { name: "f-grpo" }).getAttribute("aria-pressed"), "false");
      assert.equal(await inked(live.page, "Validation", 2), 0);
      const swatches = await chart.locator(".legend i").evaluateAll((all) =>
        all.map((one) => getComputedStyle(one).backgroundImage)
      );
      assert.equal(new Set(swatches).size, 9);
    },
  );
});
