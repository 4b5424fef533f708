// A scripted OpenAI-style model: the only way to reach the real gateway's exec tool.
import crypto from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import { TOKEN } from "./settings.mjs";

/** Sends the exec tool to the node, and has it ask about whatever is not on the allowlist. */
function gatewayConfig(release, port) {
  const cost = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 };
  const model = { id: "m", name: "m", reasoning: false, input: ["text"], contextWindow: 200_000, maxTokens: 4096, cost };
  const provider = { baseUrl: `http://127.0.0.1:${port}/v1`, apiKey: "none", api: "openai-completions", models: [model] };
  return {
    models: { providers: { mock: provider } },
    agents: { defaults: { model: { primary: "mock/m" } } },
    tools: release === "cur"
      ? { exec: { host: "node", mode: "ask" }, toolSearch: false, codeMode: false }
      : { exec: { host: "node", security: "allowlist", ask: "on-miss" } },
    gateway: { http: { endpoints: { chatCompletions: { enabled: true } } } },
  };
}

/** Streams a call of the exec tool or, without `args`, the end of the turn. */
function answer(response, args) {
  const call = { index: 0, id: `call_${Date.now()}`, type: "function", function: { name: "exec", arguments: JSON.stringify(args) } };
  const delta = { role: "assistant", ...(args ? { tool_calls: [call] } : { content: "done" }) };
  response.writeHead(200, { "content-type": "text/event-stream" });
  for (const choice of [{ delta }, { delta: {}, finish_reason: args ? "tool_calls" : "stop" }]) {
    const chunk = { id: "c", object: "chat.completion.chunk", model: "m", choices: [{ index: 0, ...choice }] };
    response.write(`data: ${JSON.stringify(chunk)}\n\n`);
  }
  response.end("data: [DONE]\n\n");
}

/** Pass `.config` to `stockGateway`. `.exec(gateway, args)` then calls the tool, and returns the text that the model is shown. */
export async function scriptedModel(release) {
  let turn;
  const server = http.createServer(async (request, response) => {
    const { messages = [] } = JSON.parse(Buffer.concat(await request.toArray()).toString() || "{}");
    // The gateway also wakes the model by itself.
    if (!turn || !JSON.stringify(messages).includes(turn.marker)) return answer(response);
    turn.shown ??= messages.findLast((message) => message.role === "tool")?.content;
    answer(response, turn.args);
    turn.args = undefined;
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");

  async function exec(gateway, args) {
    turn = { args, marker: crypto.randomUUID() };
    const reply = await fetch(`http://127.0.0.1:${gateway.port}/v1/chat/completions`, {
      method: "POST",
      signal: AbortSignal.timeout(120_000),
      headers: { authorization: `Bearer ${TOKEN}`, "content-type": "application/json" },
      body: JSON.stringify({ model: "openclaw", messages: [{ role: "user", content: turn.marker }] }),
    });
    const text = await reply.text();
    if (turn.shown === undefined) throw new Error(`the model saw no tool result: ${text}`);
    return turn.shown;
  }
  return { config: gatewayConfig(release, server.address().port), exec };
}
