import { createHash } from "node:crypto";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { tinyModel } from "./models.ts";
import { scratch } from "./scratch.ts";

export const TOKEN = "hf_test";

export const filesOf = (folder: string) =>
  new Map(readdirSync(folder).map((name) => [name, Deno.readFileSync(join(folder, name))]));

function entryOf(path: string, bytes: Uint8Array) {
  const oid = createHash("sha1").update(`blob ${bytes.length}\0`).update(bytes).digest("hex");
  const lfs = { oid: createHash("sha256").update(bytes).digest("hex"), size: bytes.length, pointerSize: 130 };
  return { type: "file", path, size: bytes.length, oid, ...path.endsWith(".safetensors") && { lfs } };
}

const listen = (handler: (request: Request) => Response) =>
  Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, handler);

/**
 * A hub on loopback with the private model `tiny/model`, and an environment that points at it and at empty caches.
 * Like the real one, it redirects to a second server for weights. It sends an ETag only in answer to HEAD.
 */
export function localHub(files = filesOf(tinyModel("llama"))) {
  const folder = scratch();
  const hub = {
    files,
    folder,
    cache: folder.path("home/hub/models--tiny--model"),
    commit: "1".repeat(40),
    requests: 0,
    /** Each file that was sent, and from which byte. */
    sent: [] as [name: string, from: number][],
    /** The Authorization header of each request to the second server. */
    storageSaw: [] as (string | null)[],
    ranges: true,
    /** Answers that the next requests get instead. */
    refusals: [] as Response[],
    /** Whether it lists its files to anyone, with their checksums masked. */
    gated: false,
    body: (_name: string, bytes: Uint8Array): BodyInit => bytes,
  };

  function send(name: string, { headers }: Request) {
    const bytes = files.get(name);
    const from = hub.ranges ? Number(/^bytes=(\d+)-$/.exec(headers.get("range") ?? "")?.[1] ?? 0) : 0;
    hub.sent.push([name, from]);
    const range = { "content-range": `bytes ${from}-${bytes.length - 1}/${bytes.length}` };
    return new Response(hub.body(name, bytes.slice(from)), from > 0 ? { status: 206, headers: range } : {});
  }

  const storage = listen((request) => {
    hub.storageSaw.push(request.headers.get("authorization"));
    return send(new URL(request.url).pathname.slice(1), request);
  });
  const server = listen((request) => {
    hub.requests++;
    if (hub.refusals.length > 0) return hub.refusals.shift()!;
    const isKnown = request.headers.get("authorization") === `Bearer ${TOKEN}`;
    if (!isKnown && !(hub.gated && request.url.includes("/api/"))) return new Response(null, { status: 401 });
    const path = decodeURIComponent(new URL(request.url).pathname).replace(hub.commit, "main");
    if (/^\/api\/models\/tiny\/model(\/revision\/(main|refs\/pr\/1))?$/.test(path)) {
      return Response.json({ id: "tiny/model", sha: hub.commit });
    }
    if (path === "/api/models/tiny/model/tree/main") {
      const entries = [...files].map(([name, bytes]) => entryOf(name, bytes));
      for (const { lfs } of entries) if (lfs && !isKnown) lfs.oid = "*".repeat(64);
      return Response.json(entries);
    }
    const name = path.replace("/tiny/model/resolve/main/", "");
    if (!files.has(name)) return new Response(null, { status: 404 });
    const { oid, lfs } = entryOf(name, files.get(name));
    if (request.method === "HEAD") {
      const headers = { "etag": `"${lfs?.oid ?? oid}"`, "x-repo-commit": hub.commit };
      return new Response(files.get(name), { headers });
    }
    return lfs ? Response.redirect(`http://127.0.0.1:${storage.addr.port}/${name}`) : send(name, request);
  });

  const before = Deno.env.toObject();
  const clear = () => {
    const ours = /^(HF_|HUGGINGFACE_|TRANSFORMERS_|XDG_CACHE_HOME$|FGRPO_CACHE$)/;
    for (const name of Object.keys(Deno.env.toObject())) if (ours.test(name)) Deno.env.delete(name);
  };
  const set = (variables: Record<string, string>) =>
    Object.entries(variables).forEach(([name, value]) => Deno.env.set(name, value));
  clear();
  set({
    HF_ENDPOINT: `http://127.0.0.1:${server.addr.port}/`,
    HF_TOKEN: TOKEN,
    HF_HOME: folder.path("home"),
    FGRPO_CACHE: folder.path("fgrpo"),
  });
  return Object.assign(hub, {
    async [Symbol.asyncDispose]() {
      clear();
      set(before);
      await Promise.all([server.shutdown(), storage.shutdown()]);
      folder[Symbol.dispose]();
    },
  });
}
