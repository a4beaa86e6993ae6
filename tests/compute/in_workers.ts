/** Uses the back end in one worker after another, and prints what each found. */
if (self.name === "compute") {
  const { openCpuBackend } = await import("../../compute/cpu/backend.ts");
  const { tf } = await import("../../compute/tfjs.ts");
  const backend = await openCpuBackend({ threads: 2 });
  const x = backend.upload(new Float32Array(2 ** 22), [2 ** 11, 2 ** 11]);
  const before = Deno.memoryUsage().rss;
  let total = 0;
  for (let graph = 0; graph < 20; graph++) {
    const { y } = await backend.run(({ x }) => ({ y: tf.sum(tf.exp(tf.square(x))) }), { x }, graph);
    total += (await backend.download(y))[0];
  }
  const grownMB = (Deno.memoryUsage().rss - before) / 1e6;
  const tiny = backend.upload(Float32Array.of(1e-20), []);
  const { y } = await backend.run(({ tiny }) => ({ y: tf.mul(tf.square(tiny), 1e30) }), { tiny }, undefined);
  (self as unknown as Worker).postMessage({ total, grownMB, subnormal: (await backend.download(y))[0] });
} else {
  for (let round = 0; round < 2; round++) {
    const worker = new Worker(import.meta.url, { type: "module", name: "compute" });
    const { data } = await new Promise<MessageEvent>((resolve) => worker.onmessage = resolve);
    console.log(JSON.stringify(data));
    worker.terminate();
  }
}
