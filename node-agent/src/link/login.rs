//! Connecting as an operator, with the same settings and stores as the node in that home.

use std::sync::OnceLock;

use chela_client::{Challenged, ConnectError, Connection, Endpoint, Target};
use chela_host::Home;
use chela_host::local_gateway::GatewayAddress;
use chela_protocol::access::{Role, Scope};
use chela_protocol::connect::{ConnectAuth, ConnectParams};
use chela_protocol::error::DetailCode;
use chela_protocol::methods::TokenRotated;

use crate::config::{Gateway, SharedSecret};
use crate::failure::{Failure, FailureKind};
use crate::store::credentials::{Credentials, DeviceToken};
use crate::{Config, ConfigError, identity, status};

const RUN_IT_THERE: &str = "run it on the operator's machine, where the gateway runs; `chela status` and `chela policy` work here";

/// An operator's way into one gateway. It can be used again to redial.
pub struct Login {
    home: Home,
    own: Option<Route>,
    configured: Route,
    /// Whether the home's own gateway answered the first time. A redial never goes to the other.
    uses_own: OnceLock<bool>,
}

struct Route {
    gateway: Gateway,
    secret: Option<SharedSecret>,
}

#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot connect to {endpoint}: {cause}\n{next_step}")]
    Connect { endpoint: Endpoint, cause: String, next_step: String, is_transient: bool },
}

impl LoginError {
    /// Whether the gateway was merely out of reach, so that dialling again may work.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Connect { is_transient: true, .. })
    }

    pub(super) fn connect(endpoint: &Endpoint, failure: impl Into<Failure>) -> Self {
        let Failure { kind, cause, next_step, .. } = failure.into();
        let cause = chela_host::text::printable(&cause).into_owned();
        Self::Connect {
            endpoint: endpoint.clone(),
            cause,
            next_step,
            is_transient: kind == FailureKind::Unreachable,
        }
    }
}

impl Route {
    fn new(flags: &Config, home: &Home) -> Result<Self, ConfigError> {
        let merged = flags.over_file(home)?;
        let gateway = merged.gateway(home)?;
        Ok(Self { secret: SharedSecret::find(flags, &merged, &gateway, home)?, gateway })
    }
}

impl Login {
    /// Without an address in `flags`, a gateway that runs in this home comes before the config's.
    pub fn new(home: &Home, flags: &Config) -> Result<Self, ConfigError> {
        let configured = Route::new(flags, home)?;
        let own = GatewayAddress::read(home)?
            .filter(|_| !flags.names_address() && !configured.gateway.is_own);
        let own = own.map(|own| Route::new(&flags.clone().aimed_at(own.url), home)).transpose()?;
        Ok(Self { home: home.clone(), own, configured, uses_own: OnceLock::new() })
    }

    /// The address that is dialled. Which that is, the first `connect` decides.
    pub fn endpoint(&self) -> &Endpoint {
        let own = self.own.as_ref().filter(|_| self.uses_own.get() != Some(&false));
        &own.unwrap_or(&self.configured).gateway.first.endpoint
    }

    pub async fn connect(&self, scopes: &[Scope], caps: &[&str]) -> Result<Connection, LoginError> {
        let (route, challenged, target) = self.reach().await?;
        let stored =
            Credentials::for_endpoint(&self.home, &target.endpoint).map_err(ConfigError::from)?;
        let secret = route.secret.as_ref().or(stored.shared_secret.as_ref());
        let token = stored.device_token(Role::Operator);
        let greeting = |scopes: &[Scope], auth: Option<ConnectAuth>| ConnectParams {
            scopes: scopes.into(),
            caps: caps.iter().map(|cap| cap.to_string()).collect(),
            auth,
            ..super::greeting(Role::Operator)
        };
        let is_only_a_node = stored.device_token(Role::Node).is_some() && token.is_none();
        let failed = |error: ConnectError| {
            let mut failure = Failure::from(error);
            match (failure.kind, secret) {
                (FailureKind::CredentialRejected, None) if is_only_a_node => {
                    failure.cause =
                        "this machine is a node of that gateway, and this is an operator's command"
                            .into();
                    failure.next_step = RUN_IT_THERE.into();
                }
                (FailureKind::CredentialRejected, None) => {
                    if token.is_some() {
                        failure.cause = "this operator's token was revoked or rotated".into();
                    }
                    failure.next_step =
                        "give the gateway's token in OPENCLAW_GATEWAY_TOKEN or --token-file, or run `chela login CODE` with a code from `chela invite --operator NAME`".into();
                }
                (FailureKind::CredentialRejected, Some(_)) => {
                    failure.next_step = "check the token in OPENCLAW_GATEWAY_TOKEN, --token-file or config.toml against the gateway's own; chela's gateway says at its start where it keeps that".into();
                }
                (FailureKind::AwaitingApproval, _) => {
                    let key = identity::operator_key(&self.home).map(|key| key.id().to_owned());
                    failure.cause = format!(
                        "this operator, with the fingerprint {}, is not approved yet",
                        key.unwrap_or_default()
                    );
                    failure.next_step = failure
                        .next_step
                        .replace("on the operator's side", "on the gateway's machine");
                }
                _ => {}
            }
            LoginError::connect(&target.endpoint, failure)
        };
        let mut unused = Some(challenged);
        let mut open = async || match unused.take() {
            Some(challenged) => Ok(challenged),
            None => Challenged::open(target).await.map_err(failed),
        };

        // On the gateway's own machine the secret is enough, and leaves no device behind.
        if target.endpoint.is_loopback() && (secret.is_some() || token.is_none()) {
            match open().await?.answer(greeting(scopes, secret.map(SharedSecret::auth)), None).await
            {
                Ok(connection) if was_granted(&connection, scopes) => return Ok(connection),
                Err(error) if !asks_for_a_device(&error) => return Err(failed(error)),
                _ => {}
            }
        }
        let key = identity::operator_key(&self.home).map_err(ConfigError::from)?;
        if let Some(token) = token.filter(|token| secret.is_none() || covers(&token.scopes, scopes))
        {
            let auth = SharedSecret::Token(token.token.clone()).auth();
            match open().await?.answer(greeting(&token.scopes, Some(auth)), Some(&key)).await {
                Err(ConnectError::Refused(_)) if secret.is_some() => {}
                outcome => return self.keep_token(outcome.map_err(failed)?, route),
            }
        }
        // Every scope at once, or each new kind of command would need another approval.
        let params = greeting(&Scope::ALL, secret.map(SharedSecret::auth));
        self.keep_token(open().await?.answer(params, Some(&key)).await.map_err(failed)?, route)
    }

    /// Stores a rotated token if it is this operator's own, and returns whether it was.
    pub fn keep_rotated(&self, rotated: &TokenRotated) -> Result<bool, ConfigError> {
        let token = rotated.token.clone().filter(|_| rotated.role == Role::Operator);
        let Some(token) = token else { return Ok(false) };
        // Older gateways hand out the tokens of other devices too.
        if identity::operator_key(&self.home)?.id() != rotated.device_id {
            return Ok(false);
        }
        let own = self.own.as_ref().filter(|_| self.uses_own.get() == Some(&true));
        let token = DeviceToken { role: Role::Operator, scopes: rotated.scopes.clone(), token };
        Credentials::remember_token(&self.home, &own.unwrap_or(&self.configured).gateway, token)?;
        Ok(true)
    }

    async fn reach(&self) -> Result<(&Route, Challenged, &Target), LoginError> {
        async fn open(route: &Route) -> Result<(&Route, Challenged, &Target), LoginError> {
            let reached = super::reach(&route.gateway).await;
            let (challenged, target) = reached
                .map_err(|error| LoginError::connect(&route.gateway.first.endpoint, error))?;
            Ok((route, challenged, target))
        }
        if let Some(own) = self.own.as_ref().filter(|_| self.uses_own.get() != Some(&false)) {
            let reached = open(own).await;
            if *self.uses_own.get_or_init(|| reached.is_ok()) {
                return reached;
            }
        }
        let mut reached = open(&self.configured).await;
        if let Err(LoginError::Connect { endpoint, next_step, .. }) = &mut reached
            && *endpoint == Endpoint::loopback()
            && let Some(other) =
                status::ask(&self.home).await.gateway_apart_from(&self.configured.gateway)
        {
            *next_step = format!(
                "this machine is a node of {other}, and this is an operator's command: {RUN_IT_THERE}"
            );
        }
        reached
    }

    fn keep_token(&self, connection: Connection, route: &Route) -> Result<Connection, LoginError> {
        if let Some(auth) = &connection.hello.auth
            && let Some(token) = auth.device_token.clone()
        {
            let token = DeviceToken { role: Role::Operator, scopes: auth.scopes.clone(), token };
            Credentials::remember_token(&self.home, &route.gateway, token)
                .map_err(ConfigError::from)?;
        }
        Ok(connection)
    }
}

fn covers(held: &[Scope], needed: &[Scope]) -> bool {
    needed.iter().all(|scope| scope.is_covered_by(held))
}

/// Older gateways admit a client without a device, and quietly take its scopes away.
fn was_granted(connection: &Connection, scopes: &[Scope]) -> bool {
    connection.hello.auth.as_ref().is_some_and(|auth| covers(&auth.scopes, scopes))
}

fn asks_for_a_device(error: &ConnectError) -> bool {
    let ConnectError::Refused(refusal) = error else { return false };
    refusal.detail_code() == Some(&DetailCode::DeviceIdentityRequired)
        || refusal.message.contains("device identity")
}
