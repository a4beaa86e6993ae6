import { formatValue } from "../view/format.ts";
import type { Bars, Card, Content, Stages, Tiles } from "../view/view.ts";
import { ChartWidget } from "./chart.ts";
import { colorProperty, element, setText, styled, type Widget } from "./dom.ts";
import { GroupWidget } from "./group.ts";
import { TableWidget } from "./table.ts";

const WIDGETS: { readonly [Kind in Content["kind"]]: () => Widget<Extract<Content, { kind: Kind }>> } = {
  chart: () => new ChartWidget(),
  group: () => new GroupWidget(),
  bars: () => redrawn("bars", barsOf),
  table: () => new TableWidget(),
  stages: () => redrawn("stages", stagesOf),
  tiles: () => redrawn("tiles", tilesOf),
};

/** A titled box, with a menu if it has several contents. */
export class CardWidget implements Widget<Card> {
  readonly #title = element("h3");
  readonly #note = element("p", "note");
  readonly #menu = element("select");
  readonly root: HTMLElement = element(
    "article",
    "",
    element("header", "", this.#title, this.#menu, this.#note),
  );
  #shown?: { readonly key: string; readonly widget: Widget<Content> };

  show(card: Card, live: boolean): void {
    const names = card.contents.map(({ name = "" }) => name);
    this.#offer(names);
    this.#menu.ariaLabel = `What ${card.title} shows`;
    this.#menu.onchange = () => this.show(card, live);
    const content = card.contents[this.#menu.selectedIndex];
    this.root.className = `card ${card.width ?? "third"} holds-${content.kind}`;
    setText(this.#title, card.title);
    setText(this.#note, card.note ?? "");
    this.#widgetFor(content).show(content, live);
  }

  destroy(): void {
    this.#shown?.widget.destroy?.();
    this.#shown?.widget.root.remove();
  }

  #offer(names: readonly string[]): void {
    if (
      String(names) === String([...this.#menu.options].map(({ value }) => value)) && this.#menu.length > 0
    ) return;
    const chosen = this.#menu.value;
    this.#menu.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
    this.#menu.hidden = names.length < 2;
  }

  #widgetFor({ kind, name }: Content): Widget<Content> {
    const key = `${kind} ${name}`;
    if (this.#shown?.key !== key) {
      this.destroy();
      this.#shown = { key, widget: WIDGETS[kind]() };
      this.root.append(this.#shown.widget.root);
    }
    return this.#shown.widget;
  }
}

/** A widget with no state of its own, drawn afresh whenever its content differs. */
function redrawn<T>(classes: string, draw: (content: T) => HTMLElement[]): Widget<T> {
  const root = element("div", classes);
  let drawn = "";
  return {
    root,
    show(content): void {
      const json = JSON.stringify(content);
      if (json !== drawn) root.replaceChildren(...draw(content));
      drawn = json;
    },
  };
}

function barsOf({ bars }: Bars): HTMLElement[] {
  return bars.flatMap(({ label, value, interval, color }) => {
    const whisker = interval ? [styled(element("s"), { low: interval[0], high: interval[1] })] : [];
    const bar = styled(element("i"), { share: value, color: `var(${colorProperty(color)})` });
    return [
      element("bdi", "", label),
      element("div", "", bar, ...whisker),
      element("b", "", formatValue(value, "percent")),
    ];
  });
}

function stagesOf({ stages }: Stages): HTMLElement[] {
  return stages.map(({ label, detail, share, active }) =>
    element(
      "div",
      active ? "active" : "",
      styled(element("i"), { share }),
      element("b", "", label),
      element("span", "", detail),
    )
  );
}

function tilesOf({ tiles }: Tiles): HTMLElement[] {
  return tiles.map(({ label, value, detail }) =>
    element("div", "", element("span", "", label), element("b", "", value), element("small", "", detail))
  );
}
