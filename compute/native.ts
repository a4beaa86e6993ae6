/** What every native library that a back end calls through Deno's FFI needs. */
import process from "node:process";

const LOADERS: Readonly<Record<string, string>> = { linux: "libdl.so.2", darwin: "libSystem.B.dylib" };
const RTLD_LAZY = 1;

/** Deno unloads a library when its worker ends, which crashes a process that is exiting. A second handle keeps it. */
export function pin(file: string): void {
  const loader = LOADERS[process.platform];
  if (!loader) return;
  const { symbols } = Deno.dlopen(loader, { dlopen: { parameters: ["buffer", "i32"], result: "pointer" } });
  symbols.dlopen(cString(file), RTLD_LAZY);
}

const libc = process.platform === "linux"
  ? Deno.dlopen("libc.so.6", {
    on_exit: { parameters: ["pointer", "pointer"], result: "i32" },
    _exit: { type: "pointer" },
  }).symbols
  : undefined;

/**
 * C's `exit` would run a library's destructors under a thread that still computes, and crash. Exit handlers run
 * last first, so one that is `_exit` skips all earlier ones. Call this after whatever may have added a destructor.
 */
export function skipDestructorsAtExit(): void {
  libc?.on_exit(libc._exit, null);
}

/** The function in a table of function pointers. */
export function functionAt<const Definition extends Deno.ForeignFunction>(
  table: Deno.UnsafePointerView,
  slot: number,
  definition: Definition,
): Deno.UnsafeFnPointer<Definition>["call"] {
  const address = table.getPointer(8 * slot) as Deno.PointerObject<Definition>;
  const pointer = new Deno.UnsafeFnPointer(address, definition);
  return pointer.call.bind(pointer) as typeof pointer.call;
}

export function cString(text: string): Uint8Array<ArrayBuffer> {
  return new TextEncoder().encode(`${text}\0`);
}

export function addressOf(data: ArrayBufferView<ArrayBuffer>): bigint {
  return Deno.UnsafePointer.value(Deno.UnsafePointer.of(data));
}
