/** Calls `Deno.exit(7)` while a worker multiplies matrices. */
if (!("postMessage" in self)) {
  new Worker(import.meta.url, { type: "module" }).onmessage = () =>
    setTimeout(() => Deno.exit(7), Number(Deno.args[0]));
} else {
  const { openCpuBackend } = await import("../../compute/cpu/backend.ts");
  const backend = await openCpuBackend({ threads: 2, kernels: "none" });
  const x = backend.upload(new Float32Array(64 * 64), [64, 64]);
  const chain = ({ x }) => ({
    y: Array(200).fill(x).reduce((y) => y.matMul(x).softmax().concat(x).slice(1, 64)),
  });
  for (let run = 0;; run++) {
    using y = (await backend.run(chain, { x }, { graph: run % 2 ? run : 0 })).y;
    await backend.download(y);
    if (run === 0) self.postMessage("computing");
  }
}
