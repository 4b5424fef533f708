//! Getting one command approved: the node's plan, a request at the gateway, and a decision.
//!
//! chela's gateway takes the request from any link that may run commands. Others take it only from
//! one that could also answer it.

use std::ops::Deref;
use std::time::Duration;

use chela_client::CallError;
use chela_protocol::access::Scope;
use chela_protocol::commands::jobs::RunInput;
use chela_protocol::commands::system::{ApprovalDecision, PrepareParams, RunPlan};
use chela_protocol::methods::{
    ApprovalAskParams, ApprovalIdParams, ApprovalRequestParams, ApprovalResolveParams,
    ApprovalStatus, ExecApprovalAsk, ExecApprovalAwait, ExecApprovalRequest, ExecApprovalResolve,
    ExecApprovalWait, ExecApprovalWithdraw, Method, NodeInfo,
};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::invoke::{RETURN_PATIENCE, millis};
use crate::observer::{Observer, Question};
use crate::program::Job;
use crate::session::grants;
use crate::survey::{self, Prospect};
use crate::{Error, Session};

const STEP_DEADLINE: Duration = Duration::from_secs(30);
const EXPIRY_GRACE: Duration = Duration::from_secs(15);
const WITHDRAW_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Granted<'a> {
    /// The run must come from the link that asked.
    pub session: Held<'a>,
    pub id: String,
    pub plan: RunPlan,
    pub decision: ApprovalDecision,
}

/// The caller's session, or a wider one beside it.
pub(crate) enum Held<'a> {
    Given(&'a Session),
    Opened(Box<Session>),
}

impl Deref for Held<'_> {
    type Target = Session;

    fn deref(&self) -> &Session {
        match self {
            Self::Given(session) => session,
            Self::Opened(session) => session,
        }
    }
}

pub(crate) async fn obtain<'a>(
    session: &'a Session,
    node: &NodeInfo,
    (job, input): (&Job, Option<RunInput>),
    stop: &CancellationToken,
    observer: &mut impl Observer,
) -> Result<Granted<'a>, Error> {
    let session = fit_to_ask(session).await?;
    let answering = match observer.means_to_decide() {
        true => Some(fit_to_answer(&session).await?),
        false => None,
    };
    let prepare = PrepareParams {
        command: job.argv.clone(),
        cwd: job.cwd.clone(),
        env: job.env_param(),
        input,
        ..PrepareParams::default()
    };
    let prospect = survey::prepare(&session, node, &prepare, STEP_DEADLINE, stop).await?;
    let id = file(&session, node, job, &prospect).await?;
    let Prospect { plan, can_remember, .. } = prospect;

    let question = Question { id: &id, plan: &plan, job, can_remember };
    let may_answer = !matches!(answering, Some(None));
    let answer_here = async {
        if !may_answer {
            observer.cannot_decide(&question);
        } else if let Some(decision) = observer.decide(&question).await {
            let answering = match answering.flatten() {
                Some(answering) => answering,
                None => fit_to_answer(&session)
                    .await?
                    .ok_or_else(|| Error::NotApproved("this login may not give one".into()))?,
            };
            resolve(&answering, &id, decision).await?;
        }
        // The first answer wins, and only the gateway knows which that was.
        std::future::pending().await
    };
    let decided = tokio::select! {
        biased;
        () = stop.cancelled() => Err(Error::Cancelled),
        decided = await_decision(&session, &id, job.approval_timeout) => decided,
        failure = answer_here => failure,
    };
    match decided {
        Ok(Some(ApprovalDecision::Deny)) => Err(Error::NotApproved("it was denied".into())),
        Ok(Some(decision)) => Ok(Granted { session, id, plan, decision }),
        Ok(None) if may_answer => Err(Error::NotApproved(
            "none came in time; answer with `chela approve` while it waits, or pass --yes".into(),
        )),
        Ok(None) => Err(Error::NotApproved(
            "none came in time; someone who may give one has to run `chela approve` while it waits"
                .into(),
        )),
        Err(error) => {
            // Nobody should be asked about a command that will not run.
            let _ = timeout(WITHDRAW_PATIENCE, withdraw(&session, &id)).await;
            Err(error)
        }
    }
}

async fn fit_to_ask(session: &Session) -> Result<Held<'_>, Error> {
    if session.offers::<ExecApprovalAsk>() {
        return Ok(Held::Given(session));
    }
    if !session.offers::<ExecApprovalWait>() {
        return Err(Error::NotApproved(
            "this gateway is too old to carry one; allow the command on the node with `chela policy allow`".into(),
        ));
    }
    let wider = session.widened(&[Scope::Approvals]).await?;
    if !grants(&wider.link().hello, &Scope::Approvals) {
        return Err(Error::NotApproved(
            "on this gateway only a login with operator.approvals can ask for one".into(),
        ));
    }
    Ok(Held::Opened(wider.into()))
}

/// `None` if this operator may not give approvals.
async fn fit_to_answer(session: &Session) -> Result<Option<Held<'_>>, Error> {
    let may_answer = |session: &Session| grants(&session.link().hello, &Scope::Approvals);
    if may_answer(session) {
        return Ok(Some(Held::Given(session)));
    }
    match session.widened(&[Scope::Approvals]).await {
        Ok(wider) => Ok(may_answer(&wider).then(|| Held::Opened(wider.into()))),
        Err(Error::Dial(refusal)) if refusal.lasting => Ok(None),
        Err(error) => Err(error),
    }
}

/// Files the request and returns its id.
async fn file(
    session: &Session,
    node: &NodeInfo,
    job: &Job,
    Prospect { plan, always_asks, .. }: &Prospect,
) -> Result<String, Error> {
    /// Left to itself, OpenClaw drops a request that no other link could answer.
    #[derive(serde::Serialize)]
    #[serde(rename_all = "camelCase")]
    struct WithoutAudience<'a> {
        #[serde(flatten)]
        request: &'a ApprovalRequestParams,
        require_delivery_route: bool,
    }

    let (node_id, env) = (node.node_id.clone(), job.env_param());
    let timeout_ms = Some(millis(job.approval_timeout));
    if session.offers::<ExecApprovalAsk>() {
        let params = ApprovalAskParams { node_id, system_run_plan: plan.clone(), env, timeout_ms };
        return Ok(session.call::<ExecApprovalAsk>(&params).await?.id);
    }
    let request = &ApprovalRequestParams {
        command: Some(plan.command_text.clone()),
        command_argv: Some(plan.argv.clone()),
        system_run_plan: Some(plan.clone()),
        env,
        cwd: plan.cwd.clone(),
        node_id: Some(node_id),
        host: Some("node".into()),
        ask: always_asks.then(|| "always".into()),
        timeout_ms,
        two_phase: Some(true),
        ..ApprovalRequestParams::default()
    };
    let status: ApprovalStatus = if session.gateway_is_chela() {
        session.call::<ExecApprovalRequest>(request).await?
    } else if session.link().hello.protocol >= 4 {
        let params = WithoutAudience { request, require_delivery_route: false };
        session.client().call_by_name(ExecApprovalRequest::NAME, params, STEP_DEADLINE).await?
    } else {
        let _audience = session.widened(&[]).await?;
        session.call::<ExecApprovalRequest>(request).await?
    };
    Ok(status.id)
}

/// For a call that does no harm when it is repeated.
async fn call_across_a_lost_link<M: Method>(
    session: &Session,
    params: &M::Params,
) -> Result<M::Result, Error> {
    let link = session.link();
    match link.client.call::<M>(params).await {
        Err(CallError::LinkLost) => {
            session.redial(&link, Instant::now() + RETURN_PATIENCE).await?;
            Ok(session.call::<M>(params).await?)
        }
        answer => Ok(answer?),
    }
}

async fn resolve(session: &Session, id: &str, decision: ApprovalDecision) -> Result<(), Error> {
    let params = ApprovalResolveParams { id: id.into(), decision };
    match call_across_a_lost_link::<ExecApprovalResolve>(session, &params).await {
        // Another answer has come first, or the time is up. The wait, on another link, will say.
        Err(Error::Call(CallError::Refused(refusal)))
            if matches!(
                refusal.details.as_ref().and_then(|details| details.reason.as_deref()),
                Some("APPROVAL_ALREADY_RESOLVED" | "APPROVAL_NOT_FOUND")
            ) =>
        {
            Ok(())
        }
        answer => answer.map(drop),
    }
}

async fn withdraw(session: &Session, id: &str) -> Result<(), Error> {
    if !session.offers::<ExecApprovalWithdraw>() {
        return resolve(session, id, ApprovalDecision::Deny).await;
    }
    let params = ApprovalIdParams { id: id.into() };
    call_across_a_lost_link::<ExecApprovalWithdraw>(session, &params).await.map(drop)
}

async fn await_decision(
    session: &Session,
    id: &str,
    open_for: Duration,
) -> Result<Option<ApprovalDecision>, Error> {
    let patience = open_for.saturating_add(EXPIRY_GRACE);
    let (params, deadline) = (ApprovalIdParams { id: id.into() }, Instant::now() + patience);
    loop {
        let link = session.link();
        let answer = if link.hello.offers(ExecApprovalAwait::NAME) {
            link.client.call_within::<ExecApprovalAwait>(&params, patience).await
        } else {
            link.client.call_within::<ExecApprovalWait>(&params, patience).await
        };
        match answer {
            Err(CallError::LinkLost) if Instant::now() < deadline => {
                session.redial(&link, deadline).await?;
            }
            answer => return Ok(answer?.decision),
        }
    }
}
