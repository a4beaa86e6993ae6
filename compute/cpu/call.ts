import { type Handle, ort } from "./library.ts";

/** One run of a loaded graph. It is all addresses, so any thread of the process can make it. */
export interface Call {
  readonly session: Handle;
  readonly inputNames: BigUint64Array;
  readonly inputs: BigUint64Array;
  readonly outputNames: BigUint64Array;
}

/** Blocks until the outputs are there. The caller owns them. */
export function makeCall({ session, inputNames, inputs, outputNames }: Call): BigUint64Array {
  const outputs = new BigUint64Array(outputNames.length);
  ort.run(session, 0n, inputNames, inputs, inputs.length, outputNames, outputs.length, outputs);
  return outputs;
}
