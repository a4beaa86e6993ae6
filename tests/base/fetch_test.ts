import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { fetchWithIdleTimeout } from "../../base/fetch.ts";

/** Answers one request with `text`, and then says nothing more. */
function serverSaying(text: string) {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const answered = listener.accept().then(async (socket) => {
    await socket.read(new Uint8Array(4096));
    await socket.write(new TextEncoder().encode(text));
    return socket;
  });
  return {
    url: `http://127.0.0.1:${listener.addr.port}/file`,
    async [Symbol.asyncDispose]() {
      listener.close();
      await answered.then((socket) => socket.close(), () => {});
    },
  };
}

const HEAD = "HTTP/1.1 206 Partial Content\r\netag: 7\r\ncontent-length: 5\r\n\r\n";

Deno.test("a server that falls silent is given up, before its answer or within it", async () => {
  for (const said of ["", `${HEAD}he`]) {
    await using server = serverSaying(said);
    const text = fetchWithIdleTimeout(server.url, {}, 0.3).then((response) => response.text());
    await assert.rejects(text, /silent for 0.3 s/);
  }
});

Deno.test("an answer comes whole, and a slow reader is not taken for a silent server", async () => {
  await using server = serverSaying(`${HEAD}hello`);
  const response = await fetchWithIdleTimeout(server.url, {}, 1.5);
  await sleep(1600);
  const { status, headers, url } = response;
  assert.deepEqual([status, headers.get("etag"), url, await response.text()], [
    206,
    "7",
    server.url,
    "hello",
  ]);
});

Deno.test("an abort ends the body, whether it comes between two reads or during one", async () => {
  for (const between of [true, false]) {
    await using server = serverSaying(`${HEAD}he`);
    const abort = new AbortController();
    const reader = (await fetchWithIdleTimeout(server.url, { signal: abort.signal }, 5)).body.getReader();
    await reader.read();
    const stop = () => abort.abort(new Error("Interrupted."));
    between ? stop() : setTimeout(stop, 20);
    await assert.rejects(reader.read(), /Interrupted/);
  }
});
