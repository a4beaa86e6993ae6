import assert from "node:assert/strict";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { generateProto, PROTO_FOLDER } from "../../scripts/generate_proto.ts";

Deno.test("the generated types match the proto files", async () => {
  const generated = await generateProto();
  const present = (await readdir(PROTO_FOLDER, { recursive: true })).filter((file) =>
    file.endsWith("_pb.ts")
  );
  assert.deepEqual(present.sort(), [...generated.keys()]);
  for (const [file, text] of generated) {
    assert(
      await readFile(join(PROTO_FOLDER, file), "utf8") === text,
      `proto/${file} is stale: run deno task proto`,
    );
  }
});
