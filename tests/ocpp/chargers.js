// Chargers on ocpp-rpc in strict mode, worked from the tests: one JSON line in, one JSON line out.
const readline = require("node:readline");
const { RPCClient, NOREPLY, createRPCError } = require("ocpp-rpc");

const chargers = new Map();

const verbs = {
  async connect({ key, options, answers }) {
    const client = new RPCClient({ protocols: ["ocpp1.6"], strictMode: true, reconnect: false, ...options });
    const charger = { client, calls: [], violations: [] };
    chargers.set(key, charger);
    client.on("strictValidationFailure", ({ method, error }) => charger.violations.push(`${method}: ${error}`));
    client.handle(({ method, params }) => {
      charger.calls.push([method, params]);
      if (!(method in answers)) throw createRPCError("NotImplemented");
      if (answers[method] === null) return NOREPLY;
      return typeof answers[method] === "string" ? { status: answers[method] } : answers[method];
    });
    await client.connect();
  },
  call: ({ key, action, payload }) => chargers.get(key).client.call(action, payload),
  calls: ({ key }) => chargers.get(key).calls,
  violations: ({ key }) => chargers.get(key).violations,
  drop: ({ key }) => chargers.get(key).client.close({ force: true }),
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const request = JSON.parse(line);
    try {
      console.log(JSON.stringify({ result: (await verbs[request.verb](request)) ?? null }));
    } catch (error) {
      console.log(JSON.stringify({ error: String(error.rpcErrorCode ?? error.code ?? error) }));
    }
  }
  process.exit();
})();
