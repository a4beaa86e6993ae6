import { formatFixed } from "../view/format.ts";
import type { Block, Group, Item } from "../view/view.ts";
import { element, styled, type Widget } from "./dom.ts";

/** A group stays this long, to be read. */
const DWELL_MS = 5000;

/** A sampled group: its prompt, and a row for each completion. */
export class GroupWidget implements Widget<Group> {
  readonly #hold = element("button", "hold", "Hold");
  readonly #body = element("div");
  readonly root: HTMLElement = element("div", "group", this.#hold, this.#body);
  #shownAt = -Infinity;

  constructor() {
    this.#hold.title = "Keep this group while the run goes on";
    this.#hold.ariaPressed = "false";
    this.#hold.addEventListener(
      "click",
      () => this.#hold.ariaPressed = String(this.#hold.ariaPressed !== "true"),
    );
  }

  show(group: Group, live: boolean): void {
    this.#hold.hidden = !live;
    if (this.#hold.ariaPressed === "true" || (live && performance.now() - this.#shownAt < DWELL_MS)) return;
    this.#shownAt = performance.now();
    this.#body.replaceChildren(promptOf(group), completionsOf(group), footerOf(group));
  }
}

function promptOf({ prompt }: Group): HTMLElement {
  return element(
    "dl",
    "",
    ...prompt.flatMap(({ label, items }) => [element("dt", "", label), element("dd", "", chipsOf(items))]),
  );
}

function completionsOf({ phases, completions }: Group): HTMLElement {
  const largest = Math.max(
    0.5,
    ...completions.flatMap(({ blocks }) => blocks.map(({ advantage }) => Math.abs(advantage))),
  );
  const heads = phases.map(({ name }) =>
    element(
      "div",
      `block ${name.toLowerCase()}`,
      element("span", "phase", name),
      element("span", "reward", "Reward"),
      element("span", "advantage", "Advantage"),
    )
  );
  const rows = completions.map(({ blocks, text }) =>
    element(
      "div",
      "completion",
      ...blocks.map((block, index) => blockOf(block, phases[index].name, largest)),
      ...text === undefined ? [] : [element("code", "", text || "(nothing)")],
    )
  );
  const means = phases.map(({ name, measure, mean }) =>
    element(
      "div",
      `block ${name.toLowerCase()}`,
      element("span", "", element("b", "", `Mean ${name.toLowerCase()} reward`), `: ${measure}.`),
      element("b", "reward", mean === null ? "–" : formatFixed(mean, 2)),
    )
  );
  return element(
    "div",
    "completions",
    element("div", "heads", ...heads),
    ...rows,
    element("div", "means", ...means),
  );
}

function blockOf({ items, reward, advantage }: Block, phase: string, largest: number): HTMLElement {
  const sign = advantage > 0 ? "up" : advantage < 0 ? "down" : "flat";
  const bar = styled(element("i"), { share: Math.abs(advantage) / largest });
  return element(
    "div",
    `block ${phase.toLowerCase()}`,
    element("span", "phase", phase),
    chipsOf(items?.length ? items : [{ text: items ? "empty" : "no block", mark: "prose" }]),
    element("span", "reward", reward === null ? "failed" : formatFixed(reward, 2)),
    element("span", `advantage ${sign}`, bar, formatFixed(advantage, 2, "+")),
  );
}

function footerOf({ caption }: Group): HTMLElement {
  const marks: Item[] = [{ text: "relevant", mark: "relevant" }, {
    text: "not in the pool or slate",
    mark: "stray",
  }];
  return element("footer", "", element("span", "", caption), chipsOf(marks));
}

function chipsOf(items: readonly Item[]): HTMLElement {
  return element(
    "ol",
    "chips",
    ...items.map(({ text, mark }) => element("li", mark, element("bdi", "", text))),
  );
}
