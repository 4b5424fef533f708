//! Labels, invitations and the list of operators.

use chela_protocol::Secret;
use chela_protocol::access::Role;
use chela_protocol::error::ErrorShape;
use chela_protocol::labels::has_all;
use chela_protocol::methods::*;
use chela_protocol::setup_code::{LOGIN_TOKEN_PREFIX, SetupCode};

use serde::Serialize;

use crate::Auth;
use crate::dispatch::Answer::Now;
use crate::dispatch::{Answer, Call, Handler, Plan, Reply};
use crate::pairing::{Change, Device, Fresh, Grant, Inviter};
use crate::step::Step;

impl Handler for NodeLabelsUpdate {
    fn handle(call: &Call, params: LabelsUpdateParams) -> Reply<Self> {
        call.decide(move |_, state| {
            let steps = Step::all(state.registry.relabel(&params)?);
            let (count, node_ids) = (steps.len(), params.node_ids.clone());
            Ok(Plan::new(steps, move |call, state| {
                if count > 0 {
                    tracing::info!(
                        "{:?} changes the labels of {count} nodes",
                        call.session.label()
                    );
                }
                let labelled = |node_id: String| NodeLabels {
                    labels: state.registry.labels_of(Some(&node_id)).clone(),
                    node_id,
                };
                Ok(Now(LabelsUpdated { nodes: node_ids.into_iter().map(labelled).collect() }))
            }))
        })
    }
}

/// Stores an invitation. `answer` gets it with its code, and with where the code's address came from.
fn invite<T: Serialize + Send + 'static>(
    call: &Call,
    terms: InvitationParams,
    answer: fn(&Call, InvitationInfo, SetupCode, &'static str) -> T,
) -> Result<Answer<T>, ErrorShape> {
    let mut token = Fresh::for_request()?.token;
    if terms.operator.is_some() {
        token = Secret::new(format!("{LOGIN_TOKEN_PREFIX}{}", token.expose()));
    }
    let Call { gateway, .. } = call;
    let others =
        Vec::from_iter(gateway.state().roster.members.values().map(|it| it.address.clone()));
    let address =
        gateway.listening.advertise(terms.public_url.clone(), &gateway.config.settings, &others)?;
    call.decide(move |call, state| {
        let (session, now) = (call.session, call.gateway.store.now());
        let device_id = session.device_id.as_deref();
        let by = Inviter { device_id, scopes: &session.scopes, limit: session.limit() };
        let invitation = state.registry.invite(&token, &by, terms.clone(), now)?;
        let (info, source) = (invitation.view(&state.registry, now), address.source);
        let code = SetupCode {
            url: address.url.clone(),
            urls: address.all_urls.clone(),
            bootstrap_token: token.clone(),
            expires_at_ms: Some(info.expires_at_ms),
            tls_fingerprint: address.fingerprint.clone(),
        };
        Ok(Plan::new(vec![Change::Invited(invitation).into()], move |call, _| {
            tracing::info!("{:?} makes invitation {}", call.session.label(), info.id);
            Ok(Now(answer(call, info, code, source)))
        }))
    })
}

impl Handler for InvitationCreate {
    fn handle(call: &Call, terms: InvitationParams) -> Reply<Self> {
        invite(call, terms, |call, invitation, code, _| {
            let (setup_code, console) = (code.encode(), Some(call.gateway.config.settings.console));
            InvitationCreated { invitation, setup_code, gateway_url: code.url, console }
        })
    }
}

impl Handler for DevicePairSetupCode {
    fn handle(call: &Call, params: SetupCodeParams) -> Reply<Self> {
        if params.bootstrap_profile.is_some_and(|profile| profile != "node") {
            let message =
                "`bootstrapProfile` must be \"node\": a setup code gives no operator rights";
            return Err(ErrorShape::invalid_request(message));
        }
        let terms = InvitationParams { public_url: params.public_url, ..Default::default() };
        invite(call, terms, |call, invitation, code, url_source| {
            let password_only = matches!(&call.gateway.config.auth, Auth::Secrets { tokens, .. } if tokens.is_empty());
            SetupCodeResult {
                setup_id: Some(invitation.id),
                setup_code: code.encode(),
                join_url: None,
                gateway_url: code.url,
                gateway_urls: Some(code.urls).filter(|urls| !urls.is_empty()),
                auth: if password_only { "password" } else { "token" }.into(),
                url_source: url_source.into(),
                access: Some("node".into()),
                expires_at_ms: code.expires_at_ms,
            }
        })
    }
}

impl Handler for InvitationList {
    fn handle(call: &Call, _: NoParams) -> Reply<Self> {
        let (state, now) = (call.gateway.state(), call.gateway.store.now());
        let open = state.registry.invitations_within(call.session.limit(), now);
        let mut invitations = Vec::from_iter(open.map(|it| it.view(&state.registry, now)));
        invitations.sort_by(|a, b| (a.expires_at_ms, &a.id).cmp(&(b.expires_at_ms, &b.id)));
        Ok(Now(InvitationListResult { invitations }))
    }
}

impl Handler for InvitationRevoke {
    fn handle(call: &Call, InvitationIdParams { id }: InvitationIdParams) -> Reply<Self> {
        call.decide(move |call, state| {
            let now = call.gateway.store.now();
            let (registry, limit) = (&state.registry, call.session.limit());
            let found = registry.invitations_within(limit, now).find(|it| it.public_id() == id);
            let invitation = found.ok_or_else(|| {
                let message = "unknown invitation: it is used up, has expired or was revoked; see \
                           `chela invite list`";
                ErrorShape::invalid_request(message)
            })?;
            let (info, hash) = (invitation.view(registry, now), invitation.sha256.clone());
            Ok(Plan::new(vec![Change::InvitationEnded(hash).into()], |call, _| {
                tracing::info!("{:?} revokes invitation {}", call.session.label(), info.id);
                Ok(Now(info))
            }))
        })
    }
}

impl Handler for OperatorList {
    fn handle(call: &Call, _: NoParams) -> Reply<Self> {
        let (state, now) = (call.gateway.state(), call.gateway.store.now());
        let describe = |device: &Device, grant: &Grant| {
            let connected = state.sessions.of_device(&device.id).any(|it| it.role == grant.role);
            let seen = state.sightings.of(&device.id, grant.role).map(|it| now.wall_at(it.at_ms));
            OperatorInfo {
                device_id: device.id.clone(),
                name: device.operator_name().cloned(),
                is_login: grant.login.is_some(),
                scopes: grant.scopes.clone(),
                labels: grant.limit().clone(),
                invited_by: grant.login.as_ref().and_then(|login| login.invited_by.clone()),
                remote_ip: device.profile.remote_ip.clone(),
                connected,
                is_caller: call.session.device_id.as_ref() == Some(&device.id),
                created_at_ms: Some(grant.created_at_ms),
                last_seen_at_ms: if connected { Some(now.wall_ms) } else { seen },
                revoked_at_ms: grant.revoked_at_ms,
            }
        };
        let operators = state.registry.devices().filter_map(|device| {
            let grant = device.grants.iter().find(|grant| grant.role == Role::Operator)?;
            has_all(grant.limit(), call.session.limit()).then(|| describe(device, grant))
        });
        Ok(Now(OperatorListResult { operators: operators.collect() }))
    }
}
