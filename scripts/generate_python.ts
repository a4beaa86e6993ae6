/** Writes the Python client's messages, stubs and types from proto/: `deno run -A scripts/generate_python.ts` */
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { PROTO_FOLDER } from "./generate_proto.ts";
import { type Python, pythonWith } from "./python.ts";

/** The services that are meant for other programs. */
const PROTOS = ["coordinator.proto", "ranker.proto"];

export const CLIENT_FOLDER: string = fileURLToPath(new URL("../clients/python", import.meta.url));
export const GENERATED_PACKAGE = "fgrpo_client/proto";

export function pythonForClient(): Promise<Python> {
  return pythonWith(new URL("./requirements/client.txt", import.meta.url));
}

/** Writes the generated package under `out`. */
export async function generatePython(out: string): Promise<void> {
  const python = await pythonForClient();
  const plugins = ["mypy", "mypy_grpc"].map((name) =>
    `--plugin=protoc-gen-${name}=${join(dirname(python.executable), `protoc-gen-${name}`)}`
  );
  await python.run([
    "-m",
    "grpc_tools.protoc",
    // The files are given the package's path, so that the generated modules import each other by it.
    `--proto_path=${GENERATED_PACKAGE}=${PROTO_FOLDER}`,
    ...plugins,
    ...["python", "grpc_python", "mypy", "mypy_grpc"].map((kind) => `--${kind}_out=${out}`),
    ...PROTOS.map((name) => join(PROTO_FOLDER, name)),
  ]);
}

if (import.meta.main) await generatePython(CLIENT_FOLDER);
