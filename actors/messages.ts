import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import type { Group } from "../policy/group.ts";
import { decodeEncodings, encodeEncodings } from "../policy/nn/encoder/encoding.ts";
import { isEncoded } from "../policy/pointer/features.ts";
import { type Block, BlockSchema, ExampleSchema, GroupSchema } from "../proto/rollout_pb.ts";
import type { Entry } from "../ranking/answer.ts";
import type { Example, ExtraFields } from "../ranking/example.ts";
import { bytesOf } from "../storage/safetensors/numbers.ts";

/** Raised whenever processes of two releases could no longer work on one run. */
export const PROTOCOL = 3;

const UNKNOWN = -1;

export function encodeExample(example: Example): Uint8Array {
  const { id, task, history, query, candidates, relevant, exclude = [], fields } = example;
  // Once a pool is encoded, nothing reads its history, which may be thousands of items.
  const readsHistory = !isEncoded(example);
  const column = (values: string[]): string[] => values.some(Boolean) ? values : [];
  const message = create(ExampleSchema, {
    id,
    evidence: task === "evidence",
    history: readsHistory ? [...history] : [],
    historyTitles: readsHistory ? [...example.historyTitles ?? []] : [],
    query,
    candidates: candidates.map(({ id }) => id),
    titles: column(candidates.map(({ title }) => title)),
    texts: column(candidates.map(({ text }) => text)),
    relevant: [...relevant.keys()],
    grades: [...relevant.values()],
    unanswerable: example.unanswerable,
    encodings: encodeEncodings(candidates.flatMap(({ encoding }) => encoding ?? [])),
    fields: fields ? JSON.stringify(fields) : "",
    candidateFields: candidates.some(({ fields }) => fields)
      ? JSON.stringify(candidates.map(({ fields }) => fields))
      : "",
    exclude: [...exclude],
    limits: example.limits ? JSON.stringify(example.limits) : "",
  });
  return toBinary(ExampleSchema, message);
}

export function decodeExample(bytes: Uint8Array): Example {
  const { id, evidence, history, query, candidates, titles, texts, relevant, grades, ...packed } = fromBinary(
    ExampleSchema,
    bytes,
  );
  const encodings = decodeEncodings(packed.encodings);
  const candidateFields: (ExtraFields | null)[] = JSON.parse(packed.candidateFields || "[]");
  return {
    id,
    task: evidence ? "evidence" : "recommendation",
    history,
    ...(packed.historyTitles.length > 0 && { historyTitles: packed.historyTitles }),
    query,
    candidates: candidates.map((id, index) => ({
      id,
      title: titles[index] ?? "",
      text: texts[index] ?? "",
      ...(encodings[index] && { encoding: encodings[index] }),
      ...(candidateFields[index] && { fields: candidateFields[index] }),
    })),
    relevant: new Map(relevant.map((id, index) => [id, grades[index]])),
    ...(packed.unanswerable && { unanswerable: true }),
    ...(packed.exclude.length > 0 && { exclude: packed.exclude }),
    ...(packed.limits && { limits: JSON.parse(packed.limits) }),
    ...(packed.fields && { fields: JSON.parse(packed.fields) }),
  };
}

/** Leaves the example out: whoever asked for the group has it. */
export function encodeGroup({ example, prompt, completions }: Group): Uint8Array {
  const encodeBlock = blockEncoder(example);
  const message = create(GroupSchema, {
    prompt: bytesOf(prompt.tokens),
    shortened: prompt.shortened,
    completions: completions.map(({ tokens, logProbs, phases, text, answer }) => ({
      tokens: bytesOf(tokens),
      logProbs: bytesOf(logProbs),
      phases,
      text,
      slate: answer.slate && encodeBlock(answer.slate),
      rank: answer.rank && encodeBlock(answer.rank),
    })),
  });
  return toBinary(GroupSchema, message);
}

export function decodeGroup(bytes: Uint8Array, example: Example): Group {
  const { prompt, shortened, completions } = fromBinary(GroupSchema, bytes);
  return {
    example,
    prompt: { tokens: new Int32Array(aligned(prompt)), shortened },
    completions: completions.map(({ tokens, logProbs, phases, text, slate, rank }) => ({
      tokens: new Int32Array(aligned(tokens)),
      logProbs: new Float32Array(aligned(logProbs)),
      phases: new Uint8Array(phases),
      text,
      answer: { slate: slate && decodeBlock(slate, example), rank: rank && decodeBlock(rank, example) },
    })),
  };
}

/** Writes names as positions in the example's pool. */
function blockEncoder({ candidates }: Example): (entries: readonly Entry[]) => Block {
  const positions = new Map(candidates.map(({ id }, index) => [id, index]));
  return (entries) =>
    create(BlockSchema, {
      entries: entries.map(({ name, inPool }) => inPool ? positions.get(name) ?? UNKNOWN : UNKNOWN),
      unknown: entries.filter(({ inPool }) => !inPool).map(({ name }) => name),
    });
}

function decodeBlock({ entries, unknown }: Block, { candidates }: Example): Entry[] {
  let next = 0;
  return entries.map((position) =>
    position === UNKNOWN
      ? { name: unknown[next++], inPool: false }
      : { name: candidates[position].id, inPool: true }
  );
}

export function decodeScores(bytes: Uint8Array): Float32Array {
  return new Float32Array(aligned(bytes));
}

/** A field may start at any byte of its message, where no typed array can. */
function aligned(bytes: Uint8Array): ArrayBuffer {
  return new Uint8Array(bytes).buffer;
}
