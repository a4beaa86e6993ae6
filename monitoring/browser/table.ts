import type { Cell, Table } from "../view/view.ts";
import { element, setText, type Widget } from "./dom.ts";

/** A table that scrolls sideways under its first column, and names the columns that are out of sight. */
export class TableWidget implements Widget<Table> {
  readonly #scroller = element("div", "scroller");
  readonly #hint = element("p", "note more");
  readonly root: HTMLElement = element("div", "", this.#hint, this.#scroller);
  readonly #resizer = new ResizeObserver(() => this.#nameHidden());
  #drawn = "";

  constructor() {
    this.#scroller.tabIndex = 0;
    this.#scroller.addEventListener("scroll", () => this.#nameHidden());
    this.#resizer.observe(this.#scroller);
  }

  show(table: Table): void {
    const json = JSON.stringify(table);
    if (json === this.#drawn) return;
    this.#drawn = json;
    this.#scroller.replaceChildren(tableOf(table));
    this.#nameHidden();
  }

  destroy(): void {
    this.#resizer.disconnect();
  }

  /** The hint stays while the table overflows, so that scrolling does not move the rows. */
  #nameHidden(): void {
    const { scrollWidth, clientWidth } = this.#scroller;
    const edge = this.#scroller.getBoundingClientRect().right + 1;
    const hidden = [...this.#scroller.querySelectorAll("th")].filter((head) =>
      head.getBoundingClientRect().right > edge
    );
    const more = hidden.length === 0
      ? "← Scroll back"
      : `Scroll → for ${hidden.map((head) => head.textContent).join(", ")}`;
    setText(this.#hint, scrollWidth > clientWidth + 1 ? more : "");
  }
}

function tableOf({ header, rows, textColumns }: Table): HTMLElement {
  const rowOf = (tag: "th" | "td", cells: readonly Cell[]): HTMLElement =>
    element(
      "tr",
      "",
      ...cells.map((cell, column) => {
        const { text, tone } = typeof cell === "string" ? { text: cell, tone: "" } : cell;
        return element(tag, `${column < textColumns ? "words" : "number"} ${tone}`, text);
      }),
    );
  const body = element("tbody", "", ...rows.map((cells) => rowOf("td", cells)));
  return element("table", "", element("thead", "", rowOf("th", header)), body);
}
