//! Codes that let in nodes, or one operator.

use chela_client::CallError;
use chela_protocol::Secret;
use chela_protocol::methods::{
    DevicePairSetupCode, InvitationCreate, InvitationIdParams, InvitationInfo, InvitationList,
    InvitationParams, InvitationRevoke, Method, NoParams, SetupCodeParams,
};
use serde::Serialize;

use crate::error::{ambiguous, mistaken, needs};
use crate::pending::MIN_PREFIX_CHARS;
use crate::{Error, Session};

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Invitation {
    /// The line to paste on the new device.
    pub command: Secret,
    pub setup_code: Secret,
    pub gateway_url: String,
    pub expires_at_ms: Option<u64>,
}

/// An invitation, and its terms as a gateway that keeps a list of them has them.
#[derive(Debug)]
pub struct Issued {
    pub invitation: Invitation,
    pub terms: Option<InvitationInfo>,
}

/// `session` needs the admin scope. Any gateway can make a plain code for one node.
pub async fn create(session: &Session, params: &InvitationParams) -> Result<Issued, Error> {
    let InvitationParams { public_url, uses, lifetime_ms, labels, operator } = params;
    if session.offers::<InvitationCreate>() {
        let made = session.call::<InvitationCreate>(params).await?;
        let (verb, end) =
            (operator.as_ref().map_or("pair", |_| "login"), made.invitation.expires_at_ms);
        let invitation = checked(verb, made.setup_code, made.gateway_url, Some(end))?;
        return Ok(Issued { invitation, terms: Some(made.invitation) });
    }
    if uses.unwrap_or(1) != 1 || lifetime_ms.is_some() || !labels.is_empty() || operator.is_some() {
        return Err(mistaken(
            "this gateway makes only codes for one node, without labels or a chosen lifetime"
                .into(),
            "run plain `chela invite`; the rest needs chela's gateway, newer than 0.1.0".into(),
        ));
    }
    let params = SetupCodeParams {
        public_url: public_url.clone(),
        include_qr: Some(false),
        bootstrap_profile: Some("node".into()),
        ..SetupCodeParams::default()
    };
    let made = session.call::<DevicePairSetupCode>(&params).await.map_err(|error| match error {
        // OpenClaw does not list this method among its features, so only asking tells.
        CallError::Refused(refusal) if refusal.message.starts_with("unknown method") => Error::NoInvitation(
            "this gateway is too old to make one; start `chela run --url ADDRESS` on the device, then see `chela pending`".into(),
        ),
        CallError::Refused(refusal) if public_url.is_none() => Error::NoInvitation(format!(
            "{refusal}\n--public-url names the address that the device should dial"
        )),
        other => other.into(),
    })?;
    let invitation = checked("pair", made.setup_code, made.gateway_url, made.expires_at_ms)?;
    Ok(Issued { invitation, terms: None })
}

/// The line goes into a shell, where anything more could be a command of the gateway's.
fn checked(
    verb: &str,
    setup_code: Secret,
    gateway_url: String,
    expires_at_ms: Option<u64>,
) -> Result<Invitation, Error> {
    let code = setup_code.expose();
    let is_base64url = |c: char| c.is_ascii_alphanumeric() || "-_=".contains(c);
    if !code.starts_with('e') || !code.chars().all(is_base64url) {
        return Err(Error::NoInvitation("the gateway sent something else".into()));
    }
    let command = Secret::new(format!("chela {verb} {code}"));
    Ok(Invitation { command, setup_code, gateway_url, expires_at_ms })
}

/// Those that can still be used, by when they end.
pub async fn list(session: &Session) -> Result<Vec<InvitationInfo>, Error> {
    if !session.offers::<InvitationList>() {
        return Err(needs(InvitationList::NAME, "keeps no list of invitations"));
    }
    Ok(session.call::<InvitationList>(&NoParams {}).await?.invitations)
}

/// Ends the invitation whose id is or starts with `wanted`.
pub async fn revoke(session: &Session, wanted: &str) -> Result<InvitationInfo, Error> {
    let (open, start) = (list(session).await?, wanted.trim().to_lowercase());
    let is_meant = |id: &String| start.len() >= MIN_PREFIX_CHARS && id.starts_with(&start);
    let mut ids = Vec::from_iter(open.into_iter().map(|it| it.id).filter(is_meant));
    if ids.len() > 1 {
        return Err(ambiguous(wanted, ids));
    }
    // What was typed is not repeated, since it may be the code itself.
    let id = ids.pop().ok_or_else(|| {
        mistaken(
            "no open invitation has that id; it may be used up, or have expired".into(),
            format!("give {MIN_PREFIX_CHARS} or more characters of an id from `chela invite list`"),
        )
    })?;
    Ok(session.call::<InvitationRevoke>(&InvitationIdParams { id }).await?)
}
