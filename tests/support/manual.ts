/** The code in the manual's pages, as it stands. */

/** The pages whose TypeScript blocks are examples of mod.ts. */
export const EXAMPLE_PAGES = ["library.md"];

const textOf = (page: string) => Deno.readTextFileSync(new URL(`../../docs/${page}`, import.meta.url));

function sectionOf(page: string, heading: string): string {
  const section = textOf(page).split(/^## /m).find((text) => text.startsWith(`${heading}\n`));
  if (section === undefined) throw new Error(`${page} has no section "${heading}".`);
  return section;
}

export function blocksOf(page: string, language: string, heading?: string): string[] {
  const text = heading === undefined ? textOf(page) : sectionOf(page, heading);
  const blocks = text.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs"));
  return Array.from(blocks, ([, code]) => code);
}

/** A block that begins with `// NAME.ts` is a module for others to import. Any other is a program, and its output follows it. */
export function examplesOf(page: string) {
  const blocks = textOf(page).matchAll(/```ts\n(.*?)```(?:\s*```text\n(.*?)```)?/gs);
  return Array.from(blocks, ([, code, output], index) => {
    const module = /^\/\/ (\w+\.ts)\n/.exec(code)?.[1];
    return { file: module ?? page.replace(".md", `_${index + 1}.ts`), isProgram: !module, code, output };
  });
}
