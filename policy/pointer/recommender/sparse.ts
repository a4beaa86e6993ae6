/** A sparse matrix by rows (CSR): row `r` has the entries from `starts[r]` up to `starts[r + 1]`. */
export interface SparseMatrix {
  readonly starts: Int32Array;
  readonly columns: Int32Array;
  readonly values: Float32Array;
}

/** Builds a sparse matrix row by row, in typed arrays that grow. */
export class SparseBuilder {
  readonly #starts = [0];
  #columns = new Int32Array(1024);
  #values = new Float32Array(1024);
  #count = 0;

  add(column: number, value: number): void {
    if (this.#count === this.#columns.length) {
      this.#columns = new Int32Array(this.#columns.buffer.transfer(8 * this.#count));
      this.#values = new Float32Array(this.#values.buffer.transfer(8 * this.#count));
    }
    this.#columns[this.#count] = column;
    this.#values[this.#count++] = value;
  }

  endRow(): void {
    this.#starts.push(this.#count);
  }

  /** The builder cannot be used after this. */
  finish(): SparseMatrix {
    return {
      starts: Int32Array.from(this.#starts),
      columns: new Int32Array(this.#columns.buffer.transfer(4 * this.#count)),
      values: new Float32Array(this.#values.buffer.transfer(4 * this.#count)),
    };
  }
}

export function transpose({ starts, columns, values }: SparseMatrix, columnCount: number): SparseMatrix {
  const transposed = {
    starts: new Int32Array(columnCount + 1),
    columns: new Int32Array(columns.length),
    values: new Float32Array(values.length),
  };
  for (const column of columns) transposed.starts[column + 1]++;
  for (let column = 0; column < columnCount; column++) {
    transposed.starts[column + 1] += transposed.starts[column];
  }
  const next = transposed.starts.slice();
  for (let row = 0; row + 1 < starts.length; row++) {
    for (let at = starts[row]; at < starts[row + 1]; at++) {
      transposed.columns[next[columns[at]]] = row;
      transposed.values[next[columns[at]]++] = values[at];
    }
  }
  return transposed;
}

/** A sum of positive values by index, which is cleared in the time that it took to fill. */
export class SparseSum {
  readonly values: Float32Array;
  /** Where `values` is not 0. */
  readonly indices: number[] = [];

  constructor(size: number) {
    this.values = new Float32Array(size);
  }

  add(index: number, value: number): void {
    const before = this.values[index];
    this.values[index] += value;
    if (before === 0 && this.values[index] > 0) this.indices.push(index);
  }

  addRow({ starts, columns, values }: SparseMatrix, row: number, scale: number): void {
    for (let at = starts[row]; at < starts[row + 1]; at++) this.add(columns[at], scale * values[at]);
  }

  clear(): void {
    for (const index of this.indices) this.values[index] = 0;
    this.indices.length = 0;
  }
}
