import { Client } from "../../compute/xla/client.ts";

export const QUICK_XLA_FLAGS =
  "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true " +
  "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1";

/** Shows `watch` every call of a method of XLA's clients, until the result is disposed. */
// deno-lint-ignore no-explicit-any
export function spyOnClient(method: keyof Client, watch: (args: any[], result: any, client: Client) => void) {
  const original = Client.prototype[method];
  Client.prototype[method] = function (...args) {
    const result = original.apply(this, args);
    watch(args, result, this);
    return result;
  };
  return { [Symbol.dispose]: () => void (Client.prototype[method] = original) };
}
