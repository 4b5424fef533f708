//! What nodes send: results, progress and events.

use std::time::Instant;

use chela_protocol::RawJson;
use chela_protocol::commands::NodeReport;
use chela_protocol::commands::device::{HostStats, NodeSettings};
use chela_protocol::error::{ErrorShape, NodeError, NodeErrorCode};
use chela_protocol::events::NodeHostStatsPayload;
use chela_protocol::frame::{self, ShapeError};
use chela_protocol::methods::{
    InvokeProgress, InvokeResultParams, MAX_PROGRESS_CHUNK, NodeEvent, NodeEventParams,
    NodeInvokeProgress, NodeInvokeReply, NodeInvokeResult,
};
use serde_json::value::RawValue;

use super::{DONE, IGNORED};
use crate::answers::node_failure;
use crate::dispatch::Answer::{Later, Now};
use crate::dispatch::{Call, Handler, Reply};
use crate::history::{EndedJobs, Ending};
use crate::json::{self, Extent};
use crate::limits;
use crate::outbox::Outcome;
use crate::peers::Notice;

/// Up to this size a result is sent twice, as `payload` and as `payloadJSON`, as OpenClaw does.
const DOUBLED_BYTES: usize = 256 * 1024;
const ERROR_BYTES: usize = 16 * 1024;

impl Handler for NodeInvokeResult {
    fn handle(call: &Call, params: InvokeResultParams) -> Reply<Self> {
        check_own_id(call, &params.node_id)?;
        let found = (call.gateway.state().invokes.sent_to(call.session, &params.id))
            .map(|(number, invoke)| (number, invoke.command.clone(), invoke.key.is_none()));
        let Some((number, command, is_bare)) = found else {
            call.gateway.state().invokes.answered_late(call.session, &params.id);
            return Ok(Now(IGNORED));
        };

        // This may take a while, so the lock is not held.
        let ending = Ending::of_result(&command, &params);
        let ended_jobs = EndedJobs::in_result(&command, &params);
        let mut outcome = outcome(call, params, command, is_bare);
        let code = outcome.as_ref().err().and_then(|error| error.node_error()?.code.as_ref());
        let is_early = code
            .is_some_and(|code| *code == NodeErrorCode::Busy || code.as_str() == "NODE_NOT_READY");
        // Nothing ran, so a repeat of the key is the node's to judge afresh.
        let is_final = !is_early && code != Some(&NodeErrorCode::SystemRunDenied);
        if is_early {
            outcome = outcome.map_err(ErrorShape::worth_retrying);
        }
        let failure = outcome.as_ref().err().and_then(ErrorShape::node_error).cloned();

        let mut state = call.gateway.state();
        // A cluster's log takes a moment, and nobody may hear the outcome before the approval is spent.
        let waits = state.peers.is_some();
        let callers = waits.then(|| state.invokes.take_callers_of_claim(number)).flatten();
        let late = callers.map(|callers| (callers, outcome.clone(), call.defer().ok()));
        let Some(invoke) = state.invokes.finish(number, outcome, is_final.then(Instant::now))
        else {
            return Ok(Now(IGNORED));
        };
        if let Some((record, ending)) = invoke.record.zip(ending) {
            record.end(ending);
        }
        ended_jobs.into_iter().for_each(|jobs| state.history.settle(&invoke.starter, jobs));
        if let Some(key) = invoke.key.as_ref().filter(|_| is_final) {
            state.invokes.settled(key);
        }
        match &invoke.claim {
            Some(claim) if is_early => state.release(claim),
            Some(claim) => state.spend(claim, failure.as_ref()),
            None => {}
        }
        let Some((callers, outcome, acknowledgement)) = late else { return Ok(Now(DONE)) };
        let answer = if acknowledgement.is_some() { Later } else { Now(DONE) };
        state.once_settled(move || {
            callers.into_iter().for_each(|caller| caller.responder.answer(outcome.clone()));
            acknowledgement.into_iter().for_each(|it| it.answer(Ok(json::encode(&DONE))));
        });
        Ok(answer)
    }

    /// Holds a large `payloadJSON` once, where the plain way would hold it twice.
    fn decode(params: Option<&str>) -> Result<InvokeResultParams, ShapeError> {
        #[derive(serde::Deserialize)]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        struct Large<'a> {
            id: String,
            node_id: String,
            ok: bool,
            #[serde(borrow, rename = "payloadJSON")]
            payload_json: &'a RawValue,
        }
        let large = params.filter(|text| text.len() > limits::LARGE_FRAME).and_then(|text| {
            let Large { id, node_id, ok, payload_json } = serde_json::from_str(text).ok()?;
            let payload_json = Some(json::unescape(payload_json.get(), 64 * 1024).ok()?);
            Some(InvokeResultParams { id, node_id, ok, payload: None, payload_json, error: None })
        });
        large.map_or_else(|| frame::decode(params), Ok)
    }
}

fn outcome(call: &Call, result: InvokeResultParams, command: String, is_bare: bool) -> Outcome {
    if !result.ok {
        let NodeError { code, message } =
            result.error.unwrap_or(NodeError { code: None, message: None });
        return Err(node_failure(NodeError {
            code: code.map(|code| limits::clipped(code.as_str(), limits::NAME_BYTES).into()),
            message: message.map(|text| limits::clipped(&text, ERROR_BYTES).to_owned()),
        }));
    }
    let payload = match result.payload_json {
        Some(text) => Some(checked(text)?),
        None => result.payload,
    };
    if is_bare {
        return Ok(json::encode(&payload));
    }
    let room = DOUBLED_BYTES.min(call.gateway.config.settings.max_payload / 4);
    let payload_json = payload.as_deref().map(RawValue::get).filter(|text| text.len() <= room);
    let payload_json = payload_json.map(str::to_owned);
    let reply =
        NodeInvokeReply { ok: true, node_id: result.node_id, command, payload, payload_json };
    Ok(json::encode(&reply))
}

/// The text becomes part of the caller's frame, so it has to be one JSON value.
fn checked(text: String) -> Result<RawJson, ErrorShape> {
    let unusable = |cause: &dyn std::fmt::Display| {
        ErrorShape::unavailable(format!("the node's payloadJSON is unusable: {cause}"))
    };
    Extent { values: 0, ..Extent::of(&text) }.check().map_err(|error| unusable(&error))?;
    RawValue::from_string(text).map_err(|error| unusable(&error))
}

impl Handler for NodeInvokeProgress {
    fn handle(call: &Call, progress: InvokeProgress) -> Reply<Self> {
        check_own_id(call, &progress.node_id)?;
        if progress.chunk.len() > MAX_PROGRESS_CHUNK {
            let message = format!("`chunk` has more than {MAX_PROGRESS_CHUNK} bytes");
            return Err(limits::exceeded("progress chunk", message));
        }
        let mut state = call.gateway.state();
        match state.invokes.sent_to(call.session, &progress.invoke_id) {
            Some((_, invoke)) if invoke.has_listener() => {
                // A node that does not wait for its acknowledgements must not flood the caller.
                let Ok(acknowledgement) = call.defer_within(limits::UNREAD_CHUNKS) else {
                    return Ok(Now(IGNORED));
                };
                invoke.relay(progress.seq, progress.chunk, acknowledgement);
                Ok(Later)
            }
            _ => Ok(Now(IGNORED)),
        }
    }
}

impl Handler for NodeEvent {
    fn handle(call: &Call, params: NodeEventParams) -> Reply<Self> {
        limits::check_name("event", &params.event)?;
        let text = params.payload_json.as_deref().or(params.payload.as_deref().map(RawValue::get));
        let invalid =
            |error| ErrorShape::invalid_request(format!("invalid {}: {error}", params.event));
        let node_id = call.session.node_id();
        let is_news = if params.event == HostStats::EVENT {
            let host_stats = frame::decode(text).map_err(invalid)?;
            let report = NodeHostStatsPayload { node_id: node_id.into(), host_stats };
            let (mut state, now_ms) = (call.state()?, call.gateway.store.now().steady_ms);
            if let Some(peers) = &call.gateway.peers
                && state.sightings.may_relay(node_id, now_ms)
            {
                peers.tell_all(Notice::Stats(report.clone()));
            }
            state.hear_stats(&report)
        } else if params.event == NodeSettings::EVENT {
            let NodeSettings { exec_mode } = frame::decode(text).map_err(invalid)?;
            call.state()?.sightings.report_mode(node_id, exec_mode)
        } else {
            // The other events are for an agent, which the core does not have.
            false
        };
        if is_news {
            call.state()?.share_report(node_id);
            call.gateway.reschedule.notify_one();
        }
        Ok(Now(DONE))
    }
}

fn check_own_id(call: &Call, node_id: &str) -> Result<(), ErrorShape> {
    if node_id == call.session.node_id() {
        return Ok(());
    }
    Err(ErrorShape::invalid_request("nodeId mismatch: `nodeId` must be this node's device id"))
}
