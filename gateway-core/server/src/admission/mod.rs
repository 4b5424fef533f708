//! Who gets in. Nothing here does I/O.

mod dry_run;
mod first_frame;
mod lockout;
mod peer;

use chela_protocol::access::{Role, Scope};
use chela_protocol::connect::{ConnectAuth, GrantedAuth};
use chela_protocol::error::{DetailCode, ErrorCode, ErrorShape};
pub use dry_run::DryRun;
pub use first_frame::Greeting;
pub use lockout::Lockout;
pub use peer::{Peer, is_forwarding_header};

use crate::clock::Now;
use crate::command_list::CommandList;
use crate::pairing::{Applicant, Change, Fresh, Registry, Trust, covers};
use crate::{Auth, Config};

/// All that an admission depends on.
pub struct Door<'a> {
    pub config: &'a Config,
    pub commands: &'a CommandList,
    pub registry: &'a Registry,
    pub lockout: &'a mut Lockout,
    /// Keeps the verdict on the shared secret, so that a client who is judged again counts once.
    pub guess: &'a mut Option<Result<(), ErrorShape>>,
}

impl Door<'_> {
    /// The changes hold even when the client is refused: it may have left a pairing request.
    pub fn admit(
        &mut self,
        greeting: &Greeting,
        fresh: Fresh,
        now: Now,
    ) -> (Vec<Change>, Result<GrantedAuth, ErrorShape>) {
        let role = greeting.params.role;
        let Some(proof) = &greeting.params.device else {
            return (Vec::new(), self.admit_without_device(greeting, now.steady_ms));
        };
        let auth = greeting.params.auth.as_ref();
        let invitation = (auth.and_then(|auth| auth.bootstrap_token.as_ref()))
            .and_then(|code| self.registry.invitation(code, role, now));
        // A login gets the scopes of its invitation and a new token, whatever it asks for or shows.
        let newcomer = invitation.and_then(|it| it.operator.as_ref());
        let scopes = newcomer.map_or(&greeting.scopes, |it| &it.scopes).clone();
        let token_scopes = self.token_scopes(&proof.id, role, auth).filter(|_| newcomer.is_none());
        let has_token = token_scopes.is_some_and(|held| covers(held, &scopes));
        let is_short_of_scopes = token_scopes.is_some() && !has_token;

        // Device tokens and setup codes cannot be guessed, so they pass a locked-out address.
        if !has_token
            && invitation.is_none()
            && let Err(error) = self.check_shared_secret(greeting, now.steady_ms)
        {
            return (Vec::new(), Err(if is_short_of_scopes { scope_mismatch() } else { error }));
        }
        let mut surface = greeting.declared();
        surface
            .commands
            .retain(|command| self.commands.lets_declare(&greeting.params.client, command));
        let applicant = Applicant {
            device_id: &proof.id,
            public_key: &proof.public_key,
            profile: &greeting.profile,
            role,
            scopes: &scopes,
            surface,
            trust: invitation.map_or_else(|| self.trust(greeting), Trust::Invited),
            has_token,
            request_lifetime_ms: self.config.settings.pairing_expiry_ms,
        };
        let (changes, verdict) = self.registry.enrol(&applicant, fresh, now);
        (changes, verdict.map(|device_token| GrantedAuth { role, scopes, device_token }))
    }

    fn admit_without_device(
        &mut self,
        greeting: &Greeting,
        now_ms: u64,
    ) -> Result<GrantedAuth, ErrorShape> {
        if !greeting.peer.is_local || greeting.params.role == Role::Node {
            let message = "device identity required: only an operator on the gateway's own machine \
                           may connect without `device`";
            return Err(ErrorShape::new(ErrorCode::NotPaired, message)
                .because(DetailCode::DeviceIdentityRequired));
        }
        self.check_shared_secret(greeting, now_ms)?;
        // The minimal published client names no scopes, and then calls `health`.
        let asked = &greeting.scopes;
        let scopes = if asked.is_empty() { vec![Scope::Read] } else { asked.clone() };
        Ok(GrantedAuth { role: Role::Operator, scopes, device_token: None })
    }

    fn token_scopes(&self, id: &str, role: Role, auth: Option<&ConnectAuth>) -> Option<&[Scope]> {
        let (grant, auth) = (self.registry.device(id)?.grant(role)?, auth?);
        let mut shown = auth.device_token.iter().chain(&auth.token);
        shown.find_map(|secret| grant.token(secret)).map(|token| token.scopes.as_slice())
    }

    fn trust(&self, greeting: &Greeting) -> Trust<'static> {
        let (config, is_node) = (self.config, greeting.params.role == Role::Node);
        if !greeting.peer.is_local {
            Trust::Stranger
        } else if is_node && config.trusted_node.as_deref() == greeting.device_id() {
            Trust::OwnNode
        } else if config.settings.auto_approve_local && !(is_node && config.hold_local_nodes) {
            Trust::Local
        } else {
            Trust::Stranger
        }
    }

    fn check_shared_secret(&mut self, greeting: &Greeting, now_ms: u64) -> Result<(), ErrorShape> {
        let verdict = self.guess.take().unwrap_or_else(|| self.judge_guess(greeting, now_ms));
        self.guess.insert(verdict).clone()
    }

    fn judge_guess(&mut self, greeting: &Greeting, now_ms: u64) -> Result<(), ErrorShape> {
        // So a page can guess at nothing, lock nobody out, and gains nothing from `--auth none`.
        if greeting.peer.is_page {
            return Err(needs_a_link(greeting.params.auth.as_ref()));
        }
        let Auth::Secrets { tokens, password } = &self.config.auth else { return Ok(()) };
        // Locking this machine out would let any local program shut the owner out.
        let remote = Some(greeting.peer.address).filter(|_| !greeting.peer.is_local);
        if let Some(left_ms) = remote.and_then(|it| self.lockout.remaining_ms(it, now_ms)) {
            let message = "unauthorized: too many failed logins from this address; wait 5 minutes";
            let error = ErrorShape::invalid_request(message).because(DetailCode::AuthRateLimited);
            return Err(ErrorShape { retry_after_ms: Some(left_ms), ..error.worth_retrying() });
        }
        let nothing = ConnectAuth::default();
        let shown = greeting.params.auth.as_ref().unwrap_or(&nothing);
        let knows_token = shown.token.as_ref().is_some_and(|token| tokens.contains(token));
        if knows_token || (password.is_some() && shown.password == *password) {
            return Ok(());
        }
        if let Some(address) = remote {
            self.lockout.count_failure(address, now_ms);
        }
        Err(unauthorized(shown, tokens.is_empty()))
    }
}

fn unauthorized(shown: &ConnectAuth, password_only: bool) -> ErrorShape {
    let (code, problem) = if shown.bootstrap_token.is_some() {
        let problem =
            "setup code invalid, expired or already used; make another with `chela invite`";
        (DetailCode::AuthBootstrapTokenInvalid, problem)
    } else if shown.token.is_some() {
        let problem = "gateway token mismatch; give the gateway's token, or pair again";
        (DetailCode::AuthTokenMismatch, problem)
    } else if shown.device_token.is_some() {
        let problem = "device token mismatch; it was rotated or revoked, so pair again";
        (DetailCode::AuthDeviceTokenMismatch, problem)
    } else if shown.password.is_some() {
        (DetailCode::AuthPasswordMismatch, "gateway password mismatch")
    } else if password_only {
        (DetailCode::AuthPasswordMissing, "gateway password missing; set OPENCLAW_GATEWAY_PASSWORD")
    } else {
        (DetailCode::AuthTokenMissing, "gateway token missing; set OPENCLAW_GATEWAY_TOKEN")
    };
    ErrorShape::invalid_request(format!("unauthorized: {problem}")).because(code)
}

fn needs_a_link(shown: Option<&ConnectAuth>) -> ErrorShape {
    let code = match shown {
        Some(auth) if auth.bootstrap_token.is_some() => DetailCode::AuthBootstrapTokenInvalid,
        Some(auth) if auth.device_token.is_some() => DetailCode::AuthDeviceTokenMismatch,
        _ => DetailCode::AuthTokenMissing,
    };
    let message = "unauthorized: a web page logs in with a new link from `chela console`";
    ErrorShape::invalid_request(message).because(code)
}

fn scope_mismatch() -> ErrorShape {
    ErrorShape::invalid_request(
        "unauthorized: the device token does not cover these scopes; ask for them with the \
         gateway's token",
    )
    .because(DetailCode::AuthScopeMismatch)
}
