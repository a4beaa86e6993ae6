import type { Content, Section } from "./view.ts";

/** Leaves out whatever has nothing to show yet. */
export function withoutEmpty(sections: readonly Section[]): Section[] {
  return sections.map(({ title, cards }) => ({
    title,
    cards: cards.map((card) => ({
      ...card,
      contents: card.contents.filter((content) => sizeOf(content) > 0),
    }))
      .filter(({ contents }) => contents.length > 0),
  })).filter(({ cards }) => cards.length > 0);
}

function sizeOf(content: Content): number {
  switch (content.kind) {
    case "chart":
      return content.lines.length;
    case "bars":
      return content.bars.length;
    case "table":
      return content.rows.length;
    case "tiles":
      return content.tiles.length;
    default:
      return 1;
  }
}
