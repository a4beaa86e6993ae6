/// <reference lib="dom" />
/// <reference lib="dom.iterable" />

const PALETTE_SIZE = 8;

/** An element with classes and children. Strings become text nodes, so nothing here can turn text into markup. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  classes = "",
  ...children: readonly (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag);
  if (classes) made.className = classes;
  made.append(...children);
  return made;
}

/** Sets the custom properties that the style sheets read. The page's policy forbids `style` attributes, but not this. */
export function styled<T extends HTMLElement>(
  target: T,
  properties: Readonly<Record<string, string | number>>,
): T {
  for (const [name, value] of Object.entries(properties)) {
    target.style.setProperty(`--${name}`, String(value));
  }
  return target;
}

/** Leaves equal text alone, so that a selection survives an update. */
export function setText(target: Element, text: string): void {
  if (target.textContent !== text) target.textContent = text;
}

/** Moves no child that can stay, so that focus, scrolling and open menus survive an update. */
export function setChildren(parent: Element, children: readonly Element[]): void {
  for (const child of [...parent.children]) if (!children.includes(child)) child.remove();
  children.forEach((child, index) => {
    if (parent.children[index] !== child) parent.insertBefore(child, parent.children[index] ?? null);
  });
}

/** The custom property that holds a series' colour. */
export function colorProperty(index: number | undefined): string {
  return index === undefined ? "--neutral" : `--series-${index % PALETTE_SIZE}`;
}

/** Past the palette's end, colours repeat and dashes tell lines apart. */
export function paletteRound(index: number): number {
  return Math.floor(index / PALETTE_SIZE);
}

/** Draws one kind of content, and draws it again when it changes. */
export interface Widget<T> {
  readonly root: HTMLElement;
  show(content: T, live: boolean): void;
  destroy?(): void;
}
