/** What we use of `tfjs-node-gpu`'s native binding. A tensor there is an id. */
export interface Binding {
  readonly TF_Version: string;
  readonly TF_FLOAT: number;
  isUsingGpuDevice(): boolean;
  createTensor(shape: readonly number[], type: number, values: ArrayLike<number>): number;
  deleteTensor(id: number): void;
}

/** Programs have a few dozen constants. Any beyond this many are uploaded each time. */
const MOST_SCALARS = 1024;

/** Each upload waits for the GPU, and a program would upload its scalars on every run. This keeps them on the device. */
export function withResidentScalars(binding: Binding): Binding {
  const ids = new Map<string, number>();
  const resident = new Set<number>();
  const createTensor: Binding["createTensor"] = (shape, type, values) => {
    if (shape.length > 0 || type !== binding.TF_FLOAT) return binding.createTensor(shape, type, values);
    const key = Object.is(values[0], -0) ? "-0" : String(values[0]);
    const id = ids.get(key) ?? binding.createTensor(shape, type, values);
    if (ids.size < MOST_SCALARS) {
      ids.set(key, id);
      resident.add(id);
    }
    return id;
  };
  const deleteTensor = (id: number): void => resident.has(id) ? undefined : binding.deleteTensor(id);
  return Object.create(binding, {
    createTensor: { value: createTensor },
    deleteTensor: { value: deleteTensor },
  });
}
