import { InputError } from "./errors.ts";
import { startsWith } from "./text_bytes.ts";

/** What the first bytes of a file say that it is, when that is not text that we read. */
const NOT_TEXT: readonly [signature: string, cause: string][] = [
  ["PK\x03\x04", "this is a zip archive or an Excel workbook. Unpack it, or save the sheet as CSV."],
  ["\xd0\xcf\x11\xe0", "this is an Excel workbook of the old kind. Save the sheet as CSV."],
  ["PAR1\x15", "this is a Parquet file. `fgrpo prepare` reads those, as uncompressed files on disk."],
  ["\x28\xb5\x2f\xfd", "this is packed with zstd. Unpack it, or pack it with gzip."],
  ["\xfd7zXZ", "this is packed with xz. Unpack it, or pack it with gzip."],
  ["BZh91AY", "this is packed with bzip2. Unpack it, or pack it with gzip."],
  ["\xff\xfe\0\0", "this is UTF-32. Save it as UTF-8."],
  ["\0\0\xfe\xff", "this is UTF-32. Save it as UTF-8."],
  ["version https://git-lfs", "this is a Git LFS pointer, not the data. Run `git lfs pull`."],
];

/** The encoding that a file's byte-order mark gives, if it has one. Refuses what is not text. */
export function markedEncoding(head: Uint8Array, path: string): string | undefined {
  const binary = NOT_TEXT.find(([signature]) => startsWith(head, signature));
  if (binary) throw new InputError(`${path}: ${binary[1]}`);
  if (startsWith(head, "\xef\xbb\xbf")) return "utf-8";
  if (startsWith(head, "\xff\xfe")) return "utf-16le";
  if (startsWith(head, "\xfe\xff")) return "utf-16be";
}

/** The standard name of an encoding that the user named, in the spelling of browsers or of Python. */
export function namedEncoding(name: string): string {
  const label = name.trim().toLowerCase();
  const aliases: Record<string, string> = {
    cp932: "shift_jis",
    cp936: "gbk",
    cp949: "euc-kr",
    cp950: "big5",
  };
  const plain = label.replace(/[-_]|sig$/g, "").replace("macroman", "macintosh").replace("utf16", "utf-16");
  for (const spelling of [label, label.replaceAll("_", "-"), aliases[plain] ?? plain]) {
    try {
      return new TextDecoder(spelling).encoding;
    } catch {
      continue;
    }
  }
  throw new InputError(
    `${JSON.stringify(name)} is not a known encoding. Try utf-8, windows-1252, windows-1251 or shift_jis.`,
  );
}
