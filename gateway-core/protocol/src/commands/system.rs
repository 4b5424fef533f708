//! Running programs: `system.run` and its companions.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::NodeReport;
use super::approvals::{Ask, RuleSource, Security};
use super::job_params::{JobParams, RunInput};

const CAP: Option<&str> = Some("system");

commands! {
    SystemRun "system.run" (RunParams) -> RunResult, CAP;
    SystemRunPrepare "system.run.prepare" (PrepareParams) -> PrepareResult, CAP;
    /// The same command, with what chela's node adds to its result.
    SystemRunAppraise "system.run.prepare" (PrepareParams) -> Appraisal, CAP;
    SystemWhich "system.which" (WhichParams) -> WhichResult, CAP;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ApprovalDecision {
    AllowOnce,
    AllowAlways,
    Deny,
}

open_enum! {
    /// What stands in for an operator's answer.
    ApprovalSource {
        AskFallback = "ask-fallback",
        AutoReview = "auto-review",
    }
}

/// The content of one `node.invoke.progress` chunk of a run, as JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum RunOutput {
    Stdout(String),
    Stderr(String),
}

wire! {
    #[derive(Default)]
    open struct RunParams {
        command: Vec<String>,
        raw_command?: String,
        cwd?: String,
        env?: BTreeMap<String, String>,
        /// Absent or 0 means none.
        #[serde(deserialize_with = "crate::lenient::whole_millis")]
        timeout_ms?: u64,
        agent_id?: String,
        session_key?: String,
        run_id?: String,
        needs_screen_recording?: bool,
        approved?: bool,
        approval_decision?: ApprovalDecision,
        approval_source?: ApprovalSource,
        system_run_plan?: RunPlan,
        suppress_notify_on_exit?: bool,
        /// chela's addition: the input and output go over a channel.
        job?: JobParams,
    }

    /// Also the answer for a non-zero exit, a timeout and a program that did not start.
    #[derive(Default)]
    open struct RunResult {
        exit_code?: i32,
        #[serde(default)]
        timed_out: bool,
        success: bool,
        #[serde(default)]
        stdout: String,
        #[serde(default)]
        stderr: String,
        #[serde(default)]
        error: Option<String>,
        /// chela's addition: the number of progress chunks, when together they hold all the output.
        streamed_chunks?: u64,
        /// chela's addition: the job that has the output.
        job_id?: String,
    }

    #[derive(Default)]
    open struct PrepareParams {
        command: Vec<String>,
        raw_command?: String,
        cwd?: String,
        env?: BTreeMap<String, String>,
        agent_id?: String,
        session_key?: String,
        security?: Security,
        ask?: Ask,
        /// chela's addition.
        input?: RunInput,
    }

    open struct PrepareResult {
        plan: RunPlan,
        exec_policy?: ExecPolicy,
        allow_always_coverage?: AllowAlwaysCoverage,
    }

    open struct Appraisal {
        #[serde(flatten)]
        prepared: PrepareResult,
        /// chela's addition: whether the node would ask for an approval to run this now.
        needs_approval?: bool,
    }

    /// What an approval covers.
    #[derive(Default, PartialEq)]
    open struct RunPlan {
        argv: Vec<String>,
        #[serde(default)]
        cwd: Option<String>,
        command_text: String,
        #[serde(default)]
        command_preview: Option<String>,
        #[serde(default)]
        agent_id: Option<String>,
        #[serde(default)]
        session_key: Option<String>,
        mutable_file_operand?: FileOperand,
        policy_snapshot?: PolicySnapshot,
        /// chela's addition.
        input?: RunInput,
    }

    #[derive(PartialEq)]
    open struct FileOperand {
        argv_index: usize,
        path: String,
        sha256: String,
    }

    #[derive(PartialEq)]
    open struct PolicySnapshot {
        security: Security,
        ask: Ask,
        ask_fallback: Security,
        auto_allow_skills: bool,
        allowlist_rules: Vec<RulePattern>,
    }

    #[derive(PartialEq)]
    open struct RulePattern {
        pattern: String,
        arg_pattern?: String,
        source?: RuleSource,
    }

    open struct ExecPolicy {
        security: Security,
        ask: Ask,
    }

    open struct AllowAlwaysCoverage {
        complete: bool,
        patterns: Vec<RulePattern>,
    }

    open struct WhichParams {
        bins: Vec<String>,
    }

    open struct WhichResult {
        bins: BTreeMap<String, String>,
    }

    open struct ExecFinished {
        session_key: String,
        run_id: String,
        host: String,
        command: String,
        exit_code?: i32,
        timed_out: bool,
        success: bool,
        output: String,
        suppress_notify_on_exit?: bool,
    }

    open struct ExecDenied {
        session_key: String,
        run_id: String,
        host: String,
        command: String,
        reason: String,
        suppress_notify_on_exit?: bool,
    }
}

impl NodeReport for ExecFinished {
    const EVENT: &'static str = "exec.finished";
}

impl NodeReport for ExecDenied {
    const EVENT: &'static str = "exec.denied";
}

/// Whether a node's refusal of a run is one that an approval would lift. Nodes have no code for that.
pub fn asks_for_approval(refusal: &str) -> bool {
    // OpenClaw's puts its code first.
    refusal.trim_start_matches("SYSTEM_RUN_DENIED: ").starts_with("approval required")
}

/// The display text of `argv` that gateways compare approvals by. It is not shell quoting.
pub fn command_text(argv: &[String]) -> String {
    // JavaScript's idea of whitespace has U+FEFF and lacks U+0085.
    let needs_quotes =
        |c: char| c == '"' || c == '\u{feff}' || (c.is_whitespace() && c != '\u{85}');
    let words = argv.iter().map(|arg| {
        if arg.is_empty() || arg.contains(needs_quotes) {
            format!("\"{}\"", arg.replace('"', "\\\""))
        } else {
            arg.clone()
        }
    });
    words.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn command_text_quotes_only_what_gateways_do() {
        let argv = ["/bin/sh", "-lc", r#"echo "a" \ $b"#, "", "it's"].map(String::from);
        assert_eq!(command_text(&argv), r#"/bin/sh -lc "echo \"a\" \ $b" "" it's"#);
    }
}
