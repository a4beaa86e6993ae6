const known = new WeakMap<readonly number[], (token: number) => number>();

/** Finds a token's place in a shortlist. The index is built once for each list. */
export function columnsByToken(shortlist: readonly number[]): (token: number) => number {
  return known.getOrInsertComputed(shortlist, () => {
    const columns = new Map(shortlist.map((token, column) => [token, column]));
    return (token) => {
      const column = columns.get(token);
      if (column === undefined) throw new Error(`Token ${token} is not among the tokens that can be chosen.`);
      return column;
    };
  });
}
