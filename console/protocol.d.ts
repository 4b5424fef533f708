// The part of the protocol that the console uses. schema/protocol.schema.json has all of it.

type Labels = Record<string, string>;
type Scope = "read" | "write" | "approvals" | "pairing" | "admin";
type Decision = "allow-once" | "allow-always" | "deny";
type Nothing = Record<string, never>;

interface ErrorShape {
  code: string;
  message: string;
  retryable?: boolean;
  details?: { code?: string; reason?: string; nodeError?: { code?: string; message?: string } };
}

interface Hello {
  auth: { scopes: string[]; deviceToken?: string };
  policy: { tickIntervalMs: number };
}

interface Actor {
  deviceId?: string;
  name?: string;
  host?: string;
}

interface HostStats {
  cpuCount: number;
  loadAverage?: [number, number, number];
  memoryTotalBytes: number;
  memoryFreeBytes: number;
  diskTotalBytes?: number;
  diskAvailableBytes?: number;
}

interface StatsSample {
  atMs: number;
  load?: number;
  memoryUsed?: number;
  diskUsed?: number;
}

interface NodeInfo {
  nodeId: string;
  displayName?: string;
  platform?: string;
  version?: string;
  remoteIp?: string;
  commands: string[];
  permissions?: Record<string, boolean>;
  approvalState?: string;
  connected: boolean;
  connectedAtMs?: number;
  lastSeenAtMs?: number;
  approvedAtMs?: number;
  channels?: boolean;
  labels?: Labels;
  execMode?: string;
  hostStats?: HostStats;
  recentStats?: StatsSample[];
}

interface DeviceRequest {
  requestId: string;
  deviceId: string;
  displayName?: string;
  platform?: string;
  remoteIp?: string;
  roles: string[];
  scopes: string[];
  isRepair?: boolean;
  ts: number;
}

interface NodeRequest {
  requestId: string;
  nodeId: string;
  displayName?: string;
  remoteIp?: string;
  caps: string[];
  commands: string[];
  permissions?: Record<string, boolean>;
  requiredApproveScopes: string[];
  ts: number;
}

interface RunPlan {
  argv: string[];
  cwd: string | null;
  commandText: string;
  input?: "stdin" | "terminal";
}

interface PendingApproval {
  id: string;
  createdAtMs: number;
  expiresAtMs: number;
  request: {
    command: string;
    systemRunPlan?: RunPlan;
    envKeys?: string[];
    cwd?: string;
    nodeId?: string;
    host?: string;
    agentId?: string;
    allowedDecisions?: Decision[];
    askedBy?: Actor;
  };
}

interface InvitationInfo {
  id: string;
  uses: number;
  used: number;
  expiresAtMs: number;
  labels: Labels;
  operator?: string;
}

interface OperatorInfo {
  deviceId: string;
  name?: string;
  scopes: string[];
  labels: Labels;
  connected: boolean;
  isCaller: boolean;
  isLogin: boolean;
  lastSeenAtMs?: number;
  revokedAtMs?: number;
}

interface HistoryEntry {
  id: number;
  atMs: number;
  operator: Actor;
  command: string;
  what?: string;
  approver?: Actor;
  deniedBy?: Actor;
  status: string;
  exitCode?: number;
}

interface RunResult {
  exitCode?: number;
  timedOut?: boolean;
  success: boolean;
  stdout?: string;
  stderr?: string;
  error?: string | null;
  streamedChunks?: number;
}

interface JobEnd {
  result?: RunResult;
  error?: { code?: string; message?: string };
}

interface JobInfo {
  jobId: string;
  command: string;
  input?: string;
  attached: boolean;
  startedAtMs: number;
  end?: JobEnd;
}

interface PageParams {
  limit: number;
  after?: string;
}

/** Each method's params and result. */
interface Methods {
  connect: [object, Hello];
  "node.list": [PageParams, { nodes: NodeInfo[]; next?: string }];
  "node.describe": [{ nodeId: string }, NodeInfo];
  "node.invoke": [
    { nodeId: string; command: string; params: object; timeoutMs: number; idempotencyKey: string },
    { payload?: unknown },
  ];
  "node.invoke.abort": [{ nodeId: string; idempotencyKey: string }, object];
  "node.channel.open": [{ nodeId: string }, { ticket: string; nodeTicket: string }];
  "node.channel.join": [{ ticket: string }, object];
  "node.rename": [{ nodeId: string; displayName: string }, object];
  "node.labels.update": [{ nodeIds: string[]; set: Labels; remove: string[] }, object];
  "node.pair.list": [PageParams, { pending: NodeRequest[]; paired: { nodeId: string; commands: string[] }[]; next?: string }];
  "node.pair.approve": [{ requestId: string }, object];
  "node.pair.reject": [{ requestId: string }, object];
  "device.pair.list": [PageParams, { pending: DeviceRequest[]; paired: object[]; next?: string }];
  "device.pair.approve": [{ requestId: string }, object];
  "device.pair.reject": [{ requestId: string }, object];
  "device.token.revoke": [{ deviceId: string; role: "node" | "operator" }, object];
  "exec.approval.list": [Nothing, PendingApproval[]];
  "exec.approval.resolve": [{ id: string; decision: Decision }, object];
  "exec.approval.ask": [{ nodeId: string; systemRunPlan: RunPlan; timeoutMs: number }, { id: string }];
  "exec.approval.await": [{ id: string }, { decision?: Decision | null }];
  "exec.approval.withdraw": [{ id: string }, object];
  "invitation.create": [
    { publicUrl?: string; uses: number; lifetimeMs: number; labels: Labels },
    { invitation: InvitationInfo; setupCode: string; gatewayUrl: string },
  ];
  "invitation.list": [Nothing, { invitations: InvitationInfo[] }];
  "invitation.revoke": [{ id: string }, object];
  "operator.list": [Nothing, { operators: OperatorInfo[] }];
  "history.list": [{ nodeIds: string[]; before?: number; limit: number }, { entries: HistoryEntry[]; next?: number }];
}

/** Each node command's result, if the node keeps to the protocol. */
interface Commands {
  "system.run": RunResult;
  "system.run.prepare": { plan: RunPlan };
  "system.job.list": { jobs: JobInfo[] };
  "system.job.cancel": JobInfo;
  "system.job.attach": { notJoined?: string };
  "camera.snap": { base64: string };
  "camera.clip": { base64: string };
  "screen.snapshot": { base64: string };
  "screen.record": { base64: string };
  "location.get": { lat: number; lon: number; accuracyMeters?: number; source?: string };
}

/** Each event's payload. */
interface Events {
  "connect.challenge": { nonce: string; ts: number };
  tick: { ts: number };
  "presence.changes": { rows: Record<string, { roles?: string[] }>; went: string[]; missed?: boolean };
  "node.hostStats": { nodeId: string; hostStats: HostStats };
  "node.invoke.output": { idempotencyKey: string; seq: number; chunk: string };
  "device.pair.requested": DeviceRequest;
  "device.pair.resolved": { requestId: string };
  "node.pair.requested": NodeRequest;
  "node.pair.resolved": { requestId: string; nodeId: string };
  "exec.approval.requested": PendingApproval;
  "exec.approval.resolved": { id: string };
}
