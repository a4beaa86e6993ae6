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
  // The first product runs alone on this thread and its helper, and the other two in lanes.
  const tiny = backend.upload(new Float32Array(400 ** 2).fill(1e-21), [400, 400]);
  const square = ({ tiny }) => ({ y: tf.sum(tf.mul(tf.matMul(tiny, tiny), 1e30)) });
  const run = async () => (await backend.run(square, { tiny }, undefined)).y;
  const subnormals = [...await backend.download(await run())];
  for (const y of [await run(), await run()]) subnormals.push(...await backend.download(y));
  (self as unknown as Worker).postMessage({ total, grownMB, subnormals });
} else {
  for (let round = 0; round < 2; round++) {
    const worker = new Worker(import.meta.url, { type: "module", name: "compute" });
    const { data } = await new Promise<MessageEvent>((resolve) => worker.onmessage = resolve);
    console.log(JSON.stringify(data));
    worker.terminate();
  }
}
