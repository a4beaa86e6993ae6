/** Each call of the result gives the seconds since the call before it, or since the stopwatch was made. */
export function stopwatch(): () => number {
  let last = performance.now();
  return () => {
    const start = last;
    last = performance.now();
    return (last - start) / 1000;
  };
}
