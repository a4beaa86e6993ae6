import assert from "node:assert/strict";
import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { Assembler } from "../../../compute/cpu/x64/assembler.ts";
import { first, Operand } from "../../../compute/cpu/x64/operand.ts";
import { withEnvironment } from "../../../compute/environment.ts";
import { fusedKernel } from "../../../compute/fused.ts";
import { tf } from "../../../compute/tfjs.ts";
import { below, evaluate, normal } from "../support.ts";
import { kernelTest } from "./support.ts";

Deno.test("an operand cannot reach past its tensor", () => {
  const operand = Operand.whole({ slot: "stack", offset: 0, indices: [] }, [6, 8], 4);
  const moving = (count) => ({ start: 0, length: 2, counter: { count } });
  assert.deepEqual(operand.rows(moving(3)).shape, [2, 8]);
  assert.throws(() => operand.rows(moving(4)), /0 to 8 is not within axis 0 of \[6,8\]/);
  assert.throws(() => operand.columns({ start: -1, length: 2 }), /not within/);
  assert.throws(() => operand.transposed.columns(first(7)), /not within/);
  assert.throws(() => operand.pick(first(1), first(1), first(1)), /not within/);
  assert.throws(() => operand.reshaped(7, 8), /cannot become/);
  assert.throws(() => operand.columns(first(4)).reshaped(24), /cannot become/);
});

kernelTest("a kernel refuses inputs that are shorter than it would read, or not floats", async () => {
  await using backend = await openCpuBackend();
  const program = ({ gate, up }) => ({ ...fusedKernel("siluGate", [gate, up]) });
  const gate = normal(2, 512);
  await assert.rejects(evaluate(backend, program, { gate, up: normal(512) }), /cannot read float32\[512\]/);
  await assert.rejects(evaluate(backend, program, { gate, up: below(9, 2, 512) }), /cannot read int32/);
});

/** The anonymous memory that holds code. */
const executableBytes = () =>
  Deno.readTextFileSync("/proc/self/maps").matchAll(/^(\w+)-(\w+) r-xp 0+ 00:00 0 *$/gm)
    .reduce((bytes, [, from, to]) => bytes + Number(BigInt(`0x${to}`) - BigInt(`0x${from}`)), 0);

kernelTest("a graph's code is freed with it", async () => {
  const program = ({ a, b }) => ({ product: tf.matMul(a, b) });
  const b = normal(256, 256);
  const heldAfter = async (graphs) => {
    await using backend = await openCpuBackend();
    for (let rows = 1; rows <= graphs; rows++) {
      await evaluate(backend, program, { a: normal(1 + rows, 256), b });
    }
    return executableBytes();
  };
  // Deno makes some code of its own when a library is first opened.
  await heldAfter(1);
  const before = executableBytes();
  assert.ok(await heldAfter(20) >= before + 20 * 4096);
  assert.equal(executableBytes(), before);
});

kernelTest("an output that no memory can hold is an error, not a crash", async () => {
  await using backend = await openCpuBackend();
  const huge = ({ a }) => {
    const side = tf.tile(a, [2 ** 21, 1]);
    return { product: tf.matMul(side, side, false, true) };
  };
  await assert.rejects(
    evaluate(backend, huge, { a: normal(1, 8) }),
    /ONNX Runtime: .*sumOfMatmuls.*allocate/s,
  );
});

kernelTest("FGRPO_KERNELS turns generated code off, and a value that cannot be had is refused", async () => {
  const usesKernel = async () => {
    await using backend = await openCpuBackend();
    const outputs = await evaluate(backend, ({ x }) => ({ ...fusedKernel("siluGate", [x, x]) }), {
      x: normal(512),
    });
    return "0" in outputs;
  };
  assert.equal(await withEnvironment({ FGRPO_KERNELS: "avx2" }, usesKernel), true);
  assert.equal(await withEnvironment({ FGRPO_KERNELS: "none" }, usesKernel), false);
  await assert.rejects(
    withEnvironment({ FGRPO_KERNELS: "neon" }, usesKernel),
    /FGRPO_KERNELS is "neon", but this machine allows only: .*avx2, none\./,
  );
});

Deno.test("the bfloat16 instruction is encoded as GNU as does it", () => {
  using code = new Assembler();
  code.vector("Vdpbf16ps", 16, [17, 28, 26]);
  assert.deepEqual([...code.finish()], [0x62, 0x82, 0x1e, 0x40, 0x52, 0xca]);
});
