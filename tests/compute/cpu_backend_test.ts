import assert from "node:assert/strict";
import type { Program, Tensors } from "../../compute/backend.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { tf } from "../../compute/tfjs.ts";
import { evaluate, floats, ints } from "./support.ts";

const twice: Program = ({ x }) => ({ y: tf.mul(x, 2) });

Deno.test("a program is traced once for each shape, type and settings", async () => {
  await using backend = await openCpuBackend();
  let traces = 0;
  const scale: Program<number> = ({ x }, factor) => (traces++, { y: tf.mul(x, factor) });
  const run = async (data: Float32Array | Float16Array, factor: number) => {
    const { y } = await backend.run(scale, { x: backend.upload(data, [data.length]) }, factor);
    return [[...await backend.download(y)], traces];
  };
  assert.deepEqual(await run(Float32Array.of(1, 2), 3), [[3, 6], 1]);
  assert.deepEqual(await run(Float32Array.of(5, 6), 3), [[15, 18], 1]);
  assert.deepEqual(await run(Float32Array.of(5, 6), 2), [[10, 12], 2]);
  assert.deepEqual(await run(Float32Array.of(5), 2), [[10], 3]);
  assert.deepEqual(await run(Float16Array.of(7), 2), [[14], 4]);
});

Deno.test("a full cache drops the graph that was unused for longest, and its outputs live on", async () => {
  await using backend = await openCpuBackend({ maxGraphs: 2 });
  const traced: number[] = [];
  const add: Program<number> = ({ x }, term) => (traced.push(term), { y: tf.add(x, term) });
  const x = backend.upload(Float32Array.of(10), []);
  const outputs = [];
  for (const term of [1, 2, 1, 3, 1, 2]) outputs.push((await backend.run(add, { x }, term)).y);
  assert.deepEqual(traced, [1, 2, 3, 2]);
  const values = await Promise.all(outputs.map(async (y) => (await backend.download(y))[0]));
  assert.deepEqual(values, [11, 12, 11, 13, 11, 12]);
});

Deno.test("outputs that repeat an input, a constant or each other are tensors of their own", async () => {
  await using backend = await openCpuBackend();
  const repeat = ({ x }: Tensors) => {
    const [y, fixed] = [tf.add(x, x), tf.tensor([8, 9])];
    return { x, column: tf.reshape(x, [2, 1]), y, again: y, row: tf.reshape(y, [1, 2]), fixed };
  };
  const x = backend.upload(Float32Array.of(1, 2), [2]);
  const expected = { x: [1, 2], column: [1, 2], y: [2, 4], again: [2, 4], row: [2, 4], fixed: [8, 9] };
  for (let round = 0; round < 2; round++) {
    for (const [name, output] of Object.entries(await backend.run(repeat, { x }, undefined))) {
      assert.deepEqual([...await backend.download(output)], expected[name as keyof typeof expected]);
      await backend.write(output, backend.upload(new Float32Array(2), output.shape), 0, 0);
      output[Symbol.dispose]();
    }
  }
});

Deno.test("work that only looks repeated is kept apart", async () => {
  await using backend = await openCpuBackend();
  const alike: Program = ({ x, y }) => ({
    all: tf.concat([
      ...[0, -0].map((factor) => tf.div(1, tf.mul(x, factor))),
      ...[Infinity, -Infinity].map((factor) => tf.mul(x, factor)),
      ...[[x, y], [y, x], [x, y]].map(([a, b]) => tf.sub(a, b)),
      ...[false, true].map((exclusive) => tf.cumsum(x, 0, exclusive)),
    ]),
  });
  const { all } = await evaluate(backend, alike, { x: floats(5), y: floats(3) });
  assert.deepEqual([...all.data], [Infinity, -Infinity, Infinity, -Infinity, 2, -2, 2, 5, 0]);
});

Deno.test("write changes one part of a tensor, and later programs see it", async () => {
  await using backend = await openCpuBackend();
  const x = backend.upload(new Float32Array(12), [2, 3, 2]);
  const part = backend.upload(Float32Array.of(1, 2, 3, 4), [2, 1, 2]);
  await backend.write(x, part, 1, 1);
  const { y } = await backend.run(twice, { x }, undefined);
  assert.deepEqual([...await backend.download(y)], [0, 0, 2, 4, 0, 0, 0, 0, 6, 8, 0, 0]);
  await assert.rejects(() => backend.write(x, part, 1, 3), /does not fit/);
  await assert.rejects(() => backend.write(x, part, 0, 0), /does not fit/);
});

Deno.test("live tensors are counted, and a disposed one cannot be used", async () => {
  await using backend = await openCpuBackend();
  const x = backend.upload(Float32Array.of(1), [1]);
  const { y } = await backend.run(twice, { x }, undefined);
  assert.equal(backend.liveTensors, 2);
  y[Symbol.dispose]();
  y[Symbol.dispose]();
  assert.equal(backend.liveTensors, 1);
  await assert.rejects(backend.download(y), /disposed/);
  await assert.rejects(backend.run(twice, { x: y }, undefined), /disposed/);
  assert.throws(() => backend.upload(new Float32Array(5), [2, 3]), /5 values do not fill/);
});

Deno.test("what cannot be traced or run is an error, and the back end goes on working", async () => {
  await using backend = await openCpuBackend();
  const outside = tf.tensor([1, 2]);
  const tensorsBefore = tf.memory().numTensors;
  const fails = (program: Program, message: RegExp) =>
    assert.rejects(evaluate(backend, program, { x: floats(1, 2), i: ints(2) }), message);
  await fails(({ x }) => ({ y: tf.atan(x) }), /Kernel 'Atan' not registered for backend 'tracer'/);
  await fails(({ x }) => ({ y: tf.scalar(x.dataSync()[0]) }), /cannot read a tensor's values/);
  await fails(({ x }) => ({ y: tf.add(x, outside) }), /made outside it/);
  await fails(({ x }) => ({ y: tf.grad((x) => tf.atan(x))(x) }), /Atan/);
  await fails(({ x, i }) => ({ y: tf.gather(x, i) }), /out of data bounds/);
  await fails(({ x }) => ({ y: tf.gather(x.reshape([1, -1]), [[0]], 1, 1) }), /cannot gather with batchDims/);
  assert.deepEqual([...(await evaluate(backend, twice, { x: floats(1, 2) })).y.data], [2, 4]);
  assert.equal(tf.memory().numTensors, tensorsBefore);
  assert.deepEqual(tf.add(outside, 1).arraySync(), [2, 3]);
});

Deno.test("workers compute; memory does not grow with graphs; the process ends and leaves no file", async () => {
  const home = await Deno.makeTempDir();
  const { stdout: info } = await new Deno.Command(Deno.execPath(), { args: ["info", "--json"] }).output();
  const { code, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--no-check", import.meta.resolve("./in_workers.ts")],
    env: { HOME: home, XDG_CACHE_HOME: home, DENO_DIR: JSON.parse(new TextDecoder().decode(info)).denoDir },
    signal: AbortSignal.timeout(120_000),
  }).output();
  const left = Array.from(Deno.readDirSync(home), ({ name }) => name);
  await Deno.remove(home, { recursive: true });
  assert.deepEqual({ code, stderr: new TextDecoder().decode(stderr), left }, {
    code: 0,
    stderr: "",
    left: [],
  });
  const reports = new TextDecoder().decode(stdout).trim().split("\n").map((line) => JSON.parse(line));
  assert.equal(reports.length, 2);
  for (const { total, grownMB } of reports) {
    assert.equal(total, 20 * 2 ** 22);
    assert.ok(grownMB < 160, `twenty graphs with 32 MB of temporaries each took ${grownMB} MB`);
  }
  assert.deepEqual(reports[0].subnormals, [0, 0, 0]);
});

Deno.test("Deno.exit keeps its code while a worker computes", async () => {
  const script = import.meta.resolve("./exit_while_computing.ts");
  const ends = await Promise.all(
    [20, 130, 200, 260].map((ms) =>
      new Deno.Command(Deno.execPath(), { args: ["run", "-A", "--no-check", script, String(ms)] }).output()
    ),
  );
  assert.deepEqual(ends.map(({ code, stderr }) => [code, stderr.length]), Array(4).fill([7, 0]));
});
