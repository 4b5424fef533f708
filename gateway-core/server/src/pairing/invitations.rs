//! Invitations: making, using and ending them. None gives more than its maker holds.

use chela_protocol::Secret;
use chela_protocol::access::{Role, Scope};
use chela_protocol::error::{DetailCode, ErrorCode, ErrorShape};
use chela_protocol::labels::{self, Labels, has_all};
use chela_protocol::methods::{
    InvitationParams, InvitedOperator, MAX_INVITATION_MS, MAX_INVITATION_USES,
};

use super::{Change, Device, Invitation, Login, Newcomer, Registry, hash};
use crate::clock::Now;
use crate::limits;
use crate::scopes::require_scopes;
use crate::shares::is_fair;

const LOGIN_NAME_BYTES: usize = 64;

/// The operator that makes an invitation.
pub struct Inviter<'a> {
    pub device_id: Option<&'a str>,
    pub scopes: &'a [Scope],
    pub limit: &'a Labels,
}

impl Registry {
    /// The invitation behind a code, if it can be used now, and in that role.
    pub fn invitation(&self, token: &Secret, role: Role, now: Now) -> Option<&Invitation> {
        self.invitations.get(&hash(token)).filter(|it| it.role() == role && it.is_open(now))
    }

    /// Those that can be used now, and that an operator with this limit may see and end.
    pub fn invitations_within(
        &self,
        limit: &Labels,
        now: Now,
    ) -> impl Iterator<Item = &Invitation> {
        self.invitations.values().filter(move |it| it.is_open(now) && has_all(&it.within, limit))
    }

    pub fn invite(
        &self,
        token: &Secret,
        by: &Inviter,
        terms: InvitationParams,
        now: Now,
    ) -> Result<Invitation, ErrorShape> {
        let InvitationParams { uses, lifetime_ms, labels, operator, .. } = terms;
        let (uses, lifetime_ms) = (uses.unwrap_or(1), lifetime_ms.unwrap_or(limits::SETUP_CODE_MS));
        let most_uses = if operator.is_some() { 1 } else { MAX_INVITATION_USES };
        if !(1..=most_uses).contains(&uses) {
            return Err(ErrorShape::invalid_request(format!(
                "`uses` must be 1 to {MAX_INVITATION_USES}, and 1 for an operator"
            )));
        }
        if !(1..=MAX_INVITATION_MS).contains(&lifetime_ms) {
            let message = format!("`lifetimeMs` must be 1 to {MAX_INVITATION_MS}, or 366 days");
            return Err(ErrorShape::invalid_request(message));
        }
        let labels = labels_to_give(labels, by.limit, operator.is_some())?;
        let operator = operator.map(|it| newcomer(it, by.scopes)).transpose()?;
        // That admin's own nodes would carry the further labels, and get what is meant for those.
        let is_admin = operator.as_ref().is_some_and(|it| Scope::Admin.is_covered_by(&it.scopes));
        if is_admin && !by.limit.is_empty() && labels != *by.limit {
            let message = "a limited login gives admin only with exactly its own labels";
            return Err(ErrorShape::invalid_request(message));
        }
        let own = self.invitations.values().filter(|it| it.minted_by.as_deref() == by.device_id);
        if !is_fair(own.count() + 1, self.invitations.len() + 1, limits::SETUP_CODES) {
            return Err(limits::share_used("unused setup codes"));
        }
        Ok(Invitation {
            sha256: hash(token),
            expires_at_ms: now.steady_ms.saturating_add(lifetime_ms),
            minted_by: by.device_id.map(str::to_owned),
            within: by.limit.clone(),
            uses,
            used: 0,
            labels,
            operator,
        })
    }

    pub(super) fn end_invitations_of(&self, operator_id: &str) -> impl Iterator<Item = Change> {
        let all = self.invitations.values();
        let own = all.filter(move |it| it.minted_by.as_deref() == Some(operator_id));
        own.map(|it| Change::InvitationEnded(it.sha256.clone()))
    }
}

impl Invitation {
    fn is_open(&self, now: Now) -> bool {
        now.steady_ms < self.expires_at_ms && self.used < self.uses
    }

    /// Gives `device` what the invitation holds, and returns what becomes of the invitation.
    pub(super) fn redeem(
        &self,
        device: &mut Device,
        now_ms: u64,
    ) -> Result<Option<Change>, ErrorShape> {
        if !device.grants.is_empty() && !device.is_within(&self.within) {
            let message = "this device is already known beyond the labels of the login that made \
                           the code; get one from an operator without a limit";
            return Err(refusal(message));
        }
        if let Some(Newcomer { name, scopes }) = &self.operator {
            // Whatever it held before goes, with its tokens.
            device.grants.retain(|grant| grant.role != Role::Operator);
            device.admit(Role::Operator, scopes, now_ms);
            if let Some(grant) = device.grant_mut(Role::Operator) {
                let (limit, invited_by) = (self.labels.clone(), self.minted_by.clone());
                grant.login = Some(Box::new(Login { name: name.clone(), limit, invited_by }));
            }
        } else if device.grant(Role::Node).is_some()
            && device.invitation.as_deref() == Some(self.public_id())
        {
            // A set-up script that runs twice takes one use, and undoes no operator's relabelling.
            return Ok(None);
        } else {
            device.labels.extend(self.labels.clone());
            labels::check(&device.labels).map_err(|error| refusal(&error.to_string()))?;
            device.invitation = (self.uses > 1).then(|| self.public_id().to_owned());
        }
        Ok(Some(match self.used + 1 {
            used if used < self.uses => Change::Invited(Self { used, ..self.clone() }),
            _ => Change::InvitationEnded(self.sha256.clone()),
        }))
    }
}

fn refusal(message: &str) -> ErrorShape {
    ErrorShape::new(ErrorCode::Forbidden, message).because(DetailCode::LabelLimit)
}

/// A limited operator's invitations carry its limit. More labels narrow a login further, but on a
/// node they would put it among other people's.
fn labels_to_give(asked: Labels, limit: &Labels, is_login: bool) -> Result<Labels, ErrorShape> {
    let invalid = |error: labels::LabelError| ErrorShape::invalid_request(error.to_string());
    labels::check(&asked).map_err(invalid)?;
    let is_beyond = |(key, value): (&String, &String)| match limit.get(key) {
        Some(own) => own != value,
        None => !is_login && !limit.is_empty(),
    };
    if asked.iter().any(is_beyond) {
        return Err(refusal(&format!(
            "this login is limited to {}, and so is what it invites; leave the other labels out",
            labels::text(limit)
        )));
    }
    labels::gather(asked.into_iter().chain(limit.clone())).map_err(invalid)
}

fn newcomer(operator: InvitedOperator, held: &[Scope]) -> Result<Newcomer, ErrorShape> {
    let InvitedOperator { name, mut scopes } = operator;
    let fits = |c: char| c.is_alphanumeric() || " ._-@+'".contains(c);
    if name.len() > LOGIN_NAME_BYTES
        || !name.starts_with(char::is_alphanumeric)
        || name.ends_with(' ')
        || !name.chars().all(fits)
    {
        return Err(ErrorShape::invalid_request(format!(
            "an operator's name is up to {LOGIN_NAME_BYTES} bytes of letters, digits, inner spaces \
             and . _ - @ + ', and starts with a letter or a digit"
        )));
    }
    scopes.sort();
    scopes.dedup();
    if scopes.is_empty() || scopes.iter().any(|scope| !Scope::ALL.contains(scope)) {
        let known = Scope::KNOWN.join(", ");
        return Err(ErrorShape::invalid_request(format!("`scopes` must be some of {known}")));
    }
    require_scopes(held, &scopes)?;
    Ok(Newcomer { name, scopes })
}
