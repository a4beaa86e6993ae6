import { Parser } from "saxen";
import { MAX_RECORD_LENGTH } from "../../base/text.ts";

export type Attributes = Readonly<Record<string, string | undefined>>;

/** Names come without their namespace's prefix. What `close` returns is collected. */
export interface XmlHandler<T> {
  open?(name: string, attributes: () => Attributes): void;
  /** `text` is what stood since the last opening tag. */
  close?(name: string, text: string): T | void;
}

type Decode = (escaped: string) => string;

/** Streams an XML document through `handler`, and gives what that collects, some at a time. */
export async function* scanXml<T>(
  pieces: AsyncIterable<string>,
  handler: XmlHandler<T>,
): AsyncGenerator<T[]> {
  const local = (name: string): string => name.slice(name.indexOf(":") + 1);
  const found: T[] = [];
  let [text, unclosed] = ["", 0];
  const parser = new Parser();
  parser.on("text", (escaped: string, decode: Decode) => text += decode(escaped));
  parser.on("cdata", (plain: string) => text += plain);
  parser.on("openTag", (name: string, attributes: () => Record<string, string>, decode: Decode) => {
    text = "";
    handler.open?.(
      local(name),
      () =>
        Object.fromEntries(Object.entries(attributes()).map(([key, value]) => [local(key), decode(value)])),
    );
  });
  parser.on("closeTag", (name: string) => {
    unclosed = 0;
    const value = handler.close?.(local(name), text);
    if (value !== undefined) found.push(value);
  });
  for await (const piece of pieces) {
    if ((unclosed += piece.length) > MAX_RECORD_LENGTH) throw new Error("a text is over the limit of 64 MiB");
    parser.write(piece);
    yield found.splice(0);
  }
  parser.end();
}
