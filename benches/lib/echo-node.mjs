// A node that answers at once, so that what is measured is the gateway.
import * as lab from "../../tests/interop/lab/index.mjs";

const COMMAND = "system.which";
const ANSWER = JSON.stringify({ bins: { sh: "/bin/sh" } });

function answer({ event, payload }, node) {
  if (event !== "node.invoke.request") return;
  // A result that does not arrive fails the invoke that waits for it.
  node.request("node.invoke.result", { id: payload.id, nodeId: payload.nodeId, ok: true, payloadJSON: ANSWER }).catch(() => {});
}

/** Takes a new device through both stages of pairing. `.ping()` then invokes it through the gateway. */
export async function enrolEchoNode({ url, operator }, device = lab.identity()) {
  const params = { caps: ["system"], commands: [COMMAND] };
  const node = await lab.connect(url, { role: "node", device, params, onEvent: answer });
  const { pending } = await operator.request("node.pair.list");
  for (const { requestId, nodeId } of pending) {
    if (nodeId === device.id) await operator.request("node.pair.approve", { requestId });
  }
  node.ping = async () => {
    const { bins } = await operator.invoke(device.id, COMMAND, { bins: ["sh"] });
    if (!bins.sh) throw new Error("the gateway changed the node's answer");
  };
  return node;
}
