import type { Tensor } from "@tensorflow/tfjs";
import { webgpu_util, type WebGPUBackend, type WebGPUProgram } from "@tensorflow/tfjs-backend-webgpu";
import { tf } from "../tfjs.ts";

const WORKGROUP: [number, number, number] = [64, 1, 1];

const SHADER = `
  fn main(index: i32) {
    if (index < uniforms.size) {
      let place = (index / uniforms.run) * uniforms.stride + uniforms.start + index % uniforms.run;
      setOutputAtIndex(place, f32(part[index]));
    }
  }`;

/** Writes `part` into the very buffer of `whole`, from `offset` along `axis`. */
export function overwrite(
  kernels: WebGPUBackend,
  whole: Tensor,
  part: Tensor,
  axis: number,
  offset: number,
): void {
  const inner = tf.util.sizeFromShape(whole.shape.slice(axis + 1));
  const dispatchLayout = webgpu_util.flatDispatchLayout([part.size]);
  const program: WebGPUProgram = {
    shaderKey: "overwrite",
    variableNames: ["part"],
    uniforms: "run: i32, stride: i32, start: i32,",
    size: true,
    outputShape: [part.size],
    workgroupSize: WORKGROUP,
    dispatchLayout,
    dispatch: webgpu_util.computeDispatch(dispatchLayout, [part.size], WORKGROUP),
    getUserCode: () => SHADER,
  };
  const uniforms = [part.shape[axis], whole.shape[axis], offset].map((rows) => ({
    type: "int32",
    data: [rows * inner],
  }));
  const flat = ({ dataId, dtype, size }: Tensor): tf.TensorInfo => ({ dataId, dtype, shape: [size] });
  kernels.runWebGPUProgram(program, [flat(part)], whole.dtype, uniforms, flat(whole));
}
