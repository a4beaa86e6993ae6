import assert from "node:assert/strict";
import { create, toBinary } from "@bufbuild/protobuf";
import { PROTOCOL } from "../../actors/messages.ts";
import { COORDINATOR } from "../../coordinator/cluster/admission.ts";
import { AdmissionSchema } from "../../proto/rollout_pb.ts";
import { Cluster } from "../../runtime/mod.ts";
import { fgrpo } from "../support/cli.ts";

Deno.test("join is refused where no run is going on, and by a run of another protocol", async () => {
  await using cluster = await Cluster.start();
  const attempt = () =>
    fgrpo(["join", "--nats", cluster.address.servers[0], "--patience", "1"], {
      env: { FGRPO_TOKEN: cluster.address.token! },
    });
  assert.match((await attempt()).stderr, /No run named "fgrpo"/);
  const admit = () => toBinary(AdmissionSchema, create(AdmissionSchema, { protocol: PROTOCOL + 1 }));
  await cluster.expose({ admit }, { name: COORDINATOR });
  const { code, stderr } = await attempt();
  assert.equal(code, 2);
  assert.match(stderr, new RegExp(`protocol ${PROTOCOL + 1} and this host ${PROTOCOL}`));
});
