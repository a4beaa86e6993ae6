import { words } from "../../base/words.ts";

const K1 = 1.5;
const B = 0.75;

/** The passages that hold one word, as pairs of varints: the gap to the passage before, and the word's count. */
class Postings {
  bytes = new Uint8Array(16);
  size = 0;
  documentCount = 0;
  /** The count in the passage that is being added. */
  pending = 0;
  #last = 0;

  flush(passage: number): void {
    if (this.size + 10 > this.bytes.length) {
      this.bytes = new Uint8Array(this.bytes.buffer.transfer(2 * this.size + 10));
    }
    this.#write(passage - this.#last);
    this.#write(this.pending);
    this.#last = passage;
    this.pending = 0;
    this.documentCount++;
  }

  /** Adds the word's share to the score of each passage that holds it. */
  score(scores: Float32Array, norms: Float32Array, weight: number): void {
    const { bytes, size } = this;
    let at = 0;
    const read = (): number => {
      for (let value = 0, shift = 0;; shift += 7) {
        value |= (bytes[at] & 127) << shift;
        if (bytes[at++] < 128) return value;
      }
    };
    for (let passage = 0; at < size;) {
      passage += read();
      const count = read();
      scores[passage] += weight * count / (count + norms[passage]);
    }
  }

  #write(value: number): void {
    for (; value >= 128; value >>>= 7) this.bytes[this.size++] = value & 127 | 128;
    this.bytes[this.size++] = value;
  }
}

/** BM25 over a corpus, with Lucene's word weights. It holds only the words of the queries that it is made for. */
export class InvertedIndex {
  readonly #postings = new Map<string, Postings>();
  readonly #lengths: number[] = [];
  #totalLength = 0;
  #norms = new Float32Array();
  #scores = new Float32Array();

  constructor(queries: Iterable<string>) {
    for (const query of queries) for (const word of words(query)) this.#postings.set(word, new Postings());
  }

  /** Passages are numbered from 0, as they are added. */
  add(text: string): void {
    const all = words(text);
    const held: Postings[] = [];
    for (const word of all) {
      const postings = this.#postings.get(word);
      if (postings !== undefined && postings.pending++ === 0) held.push(postings);
    }
    for (const postings of held) postings.flush(this.#lengths.length);
    this.#lengths.push(all.length);
    this.#totalLength += all.length;
  }

  /** The best `count` passages, best first. Of equal ones, the first from `start` on wins, going round. */
  search(query: string, count: number, start = 0): number[] {
    const scores = this.#score(query);
    const best: number[] = [];
    let bar = -1;
    for (let step = 0, passage = start; step < scores.length; step++, passage++) {
      if (passage === scores.length) passage = 0;
      const score = scores[passage];
      if (score <= bar) continue;
      let at = Math.min(best.length, count - 1);
      for (; at > 0 && scores[best[at - 1]] < score; at--) best[at] = best[at - 1];
      best[at] = passage;
      if (best.length === count) bar = scores[best[count - 1]];
    }
    return best;
  }

  #score(query: string): Float32Array {
    const total = this.#lengths.length;
    if (this.#norms.length !== total) {
      const meanLength = this.#totalLength / total || 1;
      this.#norms = Float32Array.from(this.#lengths, (length) => K1 * (1 - B + B * length / meanLength));
      this.#scores = new Float32Array(total);
    }
    this.#scores.fill(0);
    for (const word of words(query)) {
      const postings = this.#postings.get(word);
      if (postings === undefined) continue;
      const { documentCount } = postings;
      postings.score(
        this.#scores,
        this.#norms,
        Math.log(1 + (total - documentCount + 0.5) / (documentCount + 0.5)),
      );
    }
    return this.#scores;
  }
}
