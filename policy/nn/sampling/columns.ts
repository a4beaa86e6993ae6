const known = new WeakMap<readonly number[], (token: number) => number>();

/** Finds a token's place in a shortlist. The index is built once for each list. */
export function columnsByToken(shortlist: readonly number[]): (token: number) => number {
  let find = known.get(shortlist);
  if (!find) {
    const columns = new Map(shortlist.map((token, column) => [token, column]));
    find = (token) => {
      const column = columns.get(token);
      if (column === undefined) throw new Error(`Token ${token} is not among the tokens that can be chosen.`);
      return column;
    };
    known.set(shortlist, find);
  }
  return find;
}
