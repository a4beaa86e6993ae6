/** Counts the lines of a file that is polled while it grows, reading only what is new. */
export function lineCounter(path: string): () => number {
  let [offset, lines] = [0, 0];
  return () => {
    try {
      using file = Deno.openSync(path);
      const { size } = file.statSync();
      if (size < offset) [offset, lines] = [0, 0];
      const fresh = new Uint8Array(size - offset);
      file.seekSync(offset, Deno.SeekMode.Start);
      offset += file.readSync(fresh) ?? 0;
      return lines += fresh.filter((byte) => byte === 10).length;
    } catch {
      return 0;
    }
  };
}
