/** The page's entry point: draws the view that came with it, and follows the run while that is live. */
import type { Card, Section, View } from "../view/view.ts";
import { CardWidget } from "./cards.ts";
import { element, setChildren, setText, type Widget } from "./dom.ts";

const RETRY_MS = 1000;

const STATES = {
  starting: "Starting",
  live: "Live",
  finished: "Finished",
  stopped: "Stopped",
  lost: "No connection",
} as const;

/** Keeps one widget for each title, from one update to the next. */
class Widgets<T extends { readonly title: string }> {
  readonly #parent: Element;
  readonly #make: () => Widget<T>;
  #widgets = new Map<string, Widget<T>>();

  constructor(parent: Element, make: () => Widget<T>) {
    this.#parent = parent;
    this.#make = make;
  }

  show(items: readonly T[], live: boolean): void {
    const kept = new Map(items.map(({ title }) => [title, this.#widgets.get(title) ?? this.#make()]));
    for (const [title, widget] of this.#widgets) if (!kept.has(title)) widget.destroy?.();
    this.#widgets = kept;
    setChildren(this.#parent, [...kept.values()].map(({ root }) => root));
    for (const item of items) kept.get(item.title)?.show(item, live);
  }
}

function sectionWidget(): Widget<Section> {
  const [heading, grid] = [element("h2"), element("div", "cards")];
  const widgets = new Widgets<Card>(grid, () => new CardWidget());
  return {
    root: element("section", "", heading, grid),
    show({ title, cards }, live): void {
      setText(heading, title);
      widgets.show(cards, live);
    },
    destroy: () => widgets.show([], false),
  };
}

function part(selector: string): Element {
  return document.querySelector(selector)!;
}

function showState(state: keyof typeof STATES): void {
  part("#state").className = state;
  setText(part("#state"), STATES[state]);
  const canResume = (state === "stopped" || state === "lost") && part("#resume code").textContent !== "";
  part("#resume").toggleAttribute("hidden", !canResume);
}

const sections = new Widgets(part("main"), sectionWidget);

function showView(view: View): void {
  document.title = `${view.title} · fgrpo`;
  setText(part("h1"), view.title);
  setText(part("#facts"), view.facts.join(" · "));
  setText(part("#conclusion"), view.conclusion ?? "");
  setText(part("#resume code"), view.resumeCommand ?? "");
  showState(view.state);
  sections.show(view.sections, view.state === "live");
}

/** Follows the run until it has finished. A run that is resumed comes back at the same address. */
function follow(): void {
  const events = new EventSource(`events${location.search}`);
  events.addEventListener("error", () => {
    if (part("#state").className !== "stopped") showState("lost");
    // A browser would give up at some failures, such as a proxy's 502.
    events.close();
    setTimeout(follow, RETRY_MS);
  });
  events.addEventListener("message", ({ data }) => {
    const view: View = JSON.parse(data);
    if (view.state === "finished") events.close();
    showView(view);
  });
}

const first: View | null = JSON.parse(part("#view").textContent);
if (first) showView(first);
else showState("starting");
if (!first || first.state === "live") follow();
