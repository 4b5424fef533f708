// Starts chela and the real OpenClaw on loopback, and speaks the wire protocol to either.
export * from "./chela.mjs";
export * from "./model.mjs";
export * from "./openclaw.mjs";
export * from "./processes.mjs";
export * from "./settings.mjs";
export * from "./wire.mjs";
