/** Memory that holds machine code. It is never writable and executable at once. */
const CALLS = {
  mmap: { parameters: ["u64", "usize", "i32", "i32", "i32", "i64"], result: "i64" },
  mprotect: { parameters: ["i64", "usize", "i32"], result: "i32" },
  munmap: { parameters: ["i64", "usize"], result: "i32" },
  memcpy: { parameters: ["i64", "buffer", "usize"], result: "void" },
} as const;

/** Not opened sooner, since other systems have no such file. */
let library: Deno.DynamicLibrary<typeof CALLS> | undefined;

const ACCESS = { read: 1, write: 2, execute: 4 } as const;
const PRIVATE_ANONYMOUS = 0x22;

export class Executable implements Disposable {
  readonly address: bigint;
  readonly #size: bigint;

  constructor(bytes: Uint8Array) {
    const system = (library ??= Deno.dlopen("libc.so.6", CALLS)).symbols;
    this.#size = BigInt(bytes.length);
    this.address = system.mmap(0n, this.#size, ACCESS.read | ACCESS.write, PRIVATE_ANONYMOUS, -1, 0n);
    if (this.address === -1n) throw new Error("There is no memory left for generated code.");
    system.memcpy(this.address, bytes as Uint8Array<ArrayBuffer>, this.#size);
    if (system.mprotect(this.address, this.#size, ACCESS.read | ACCESS.execute) !== 0) {
      this[Symbol.dispose]();
      throw new Error("The system refuses to run generated code. Set FGRPO_KERNELS=none.");
    }
  }

  [Symbol.dispose](): void {
    library!.symbols.munmap(this.address, this.#size);
  }
}
