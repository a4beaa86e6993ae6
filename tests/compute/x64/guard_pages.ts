/**
 * Gives generated kernels copies of their tensors, each against a page that faults. Inputs are read-only, outputs start
 * as NaN, and tasks run in a random order. A kernel that strays ends the process.
 */
import { range } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import { KERNEL_CALLS } from "../../../compute/cpu/library.ts";

const PAGE = 4096n;
const [NONE, READ, WRITE] = [0, 1, 3];
const call = (address: bigint, ...args) =>
  new Deno.UnsafeFnPointer(Deno.UnsafePointer.create(address), {
    parameters: args.map((arg) => typeof arg === "bigint" ? "u64" : "buffer"),
    result: "u64",
  }).call(...args);
const wordAt = (address: bigint) =>
  new BigUint64Array(Deno.UnsafePointerView.getArrayBuffer(Deno.UnsafePointer.create(address), 8));

function tensorBytes(): (value: bigint) => bigint {
  const [file] = Deno.readTextFileSync("/proc/self/maps").match(/\/\S*libonnxruntime\S*/);
  const { symbols } = Deno.dlopen(file, { OrtGetApiBase: { parameters: [], result: "u64" } });
  const api = call(wordAt(symbols.OrtGetApiBase())[0], 20n);
  const ask = (slot: number, handle: bigint) => {
    const answer = new BigUint64Array(1);
    call(wordAt(api + 8n * BigInt(slot))[0], handle, answer);
    return answer[0];
  };
  return (value) => {
    const info = ask(65, value); // GetTensorTypeAndShape, then its element count and its type, of which 10 is float16
    return ask(64, info) * (ask(60, info) === 10n ? 2n : 4n);
  };
}

/** Guards the graphs that are compiled while it is held, which must run on this thread. `tasks` counts each loop's. */
export function guardPages(side: "before" | "after") {
  const stack = new DisposableStack();
  const libc = Deno.dlopen("libc.so.6", {
    mmap: { parameters: ["u64", "u64", "i32", "i32", "i32", "i64"], result: "u64" },
    mprotect: { parameters: ["u64", "u64", "i32"], result: "i32" },
    munmap: { parameters: ["u64", "u64"], result: "i32" },
    memcpy: { parameters: ["u64", "u64", "u64"], result: "void" },
    memset: { parameters: ["u64", "i32", "u64"], result: "void" },
  });
  stack.defer(() => libc.close());
  const { mmap, mprotect, munmap, memcpy, memset } = libc.symbols;
  const [real, bytesOf, random] = [{ ...KERNEL_CALLS }, tensorBytes(), new Random(side)];
  stack.defer(() => void Object.assign(KERNEL_CALLS, real));
  const replace = (name: string, count: number, body) => {
    const callback = new Deno.UnsafeCallback({ parameters: Array(count).fill("u64"), result: "u64" }, body);
    stack.defer(() => callback.close());
    KERNEL_CALLS[name] = Deno.UnsafePointer.value(callback.pointer);
  };
  const tasks: number[] = [];
  let copyBack = [];
  let isOutput = false;

  replace("getInput", 3, (...args) => ([isOutput, copyBack] = [false, []], call(real.getInput, ...args)));
  replace("getOutput", 5, (...args) => (isOutput = true, call(real.getOutput, ...args)));
  replace("getTensorData", 2, (value, answer) => {
    const [status, bytes] = [call(real.getTensorData, value, answer), bytesOf(value)];
    const [original, pages] = [wordAt(answer)[0], (bytes + PAGE - 1n) / PAGE * PAGE];
    const start = mmap(0n, pages + 2n * PAGE, NONE, 0x22, -1, 0n) + PAGE;
    stack.defer(() => void munmap(start - PAGE, pages + 2n * PAGE));
    const copy = wordAt(answer)[0] = side === "before" ? start : start + pages - bytes;
    mprotect(start, pages, WRITE);
    memset(start, 0xff, pages);
    if (isOutput) copyBack.push(() => memcpy(original, copy, bytes));
    else memcpy(copy, original, bytes), mprotect(start, pages, READ);
    return status;
  });
  replace("parallelFor", 5, (_context, task, count, _batches, data) => {
    tasks.push(Number(count));
    for (const index of random.sample(range(Number(count)), Number(count))) call(task, data, BigInt(index));
    for (const copy of copyBack) copy();
    return 0n;
  });
  return Object.assign(stack, { tasks });
}
