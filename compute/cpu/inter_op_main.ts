/** The thread behind an `InterOpWorker`. */
import { parentPort } from "node:worker_threads";
import { messageOf } from "../../base/errors.ts";
import { type Call, makeCall } from "./library.ts";

parentPort!.on("message", (call: Call) => {
  try {
    parentPort!.postMessage(makeCall(call));
  } catch (error) {
    parentPort!.postMessage(messageOf(error));
  }
});
