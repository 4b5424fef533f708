//! One attempt to be admitted as a node. Settings and credentials are read anew for each.

use std::time::Instant;

use chela_capabilities::Declaration;
use chela_client::{Connection, Endpoint};
use chela_host::Home;
use chela_protocol::Secret;
use chela_protocol::access::Role;
use chela_protocol::connect::{ConnectAuth, ConnectParams};
use chela_protocol::identity::DeviceKey;
use sha2::{Digest, Sha256};

use super::enrolment::Enrolment;
use super::retry::{CredentialId, Retry};
use crate::config::{Gateway, SharedSecret};
use crate::dispatch::Commands;
use crate::failure::{Failure, FailureKind};
use crate::store::credentials::{Credentials, DeviceToken};
use crate::{Config, ConfigError};

pub(crate) struct Connector {
    home: Home,
    flags: Config,
    key: DeviceKey,
    enrolment: Option<Enrolment>,
    /// A token that could not be written, as on a full disk, and the gateway that issued it.
    unsaved: Option<(Gateway, DeviceToken)>,
    pub retry: Retry,
}

pub(crate) struct Admitted {
    pub connection: Connection,
    pub endpoint: Endpoint,
    /// The secrets in use, which the audit log must not repeat.
    pub secrets: Vec<Secret>,
    /// Why the pairing will not outlast this process, if it will not.
    pub save_error: Option<ConfigError>,
}

pub(crate) struct Refused {
    pub failure: Failure,
    pub endpoint: Option<Endpoint>,
    pub was_device_token: bool,
    /// Whether another credential is still to be tried.
    pub has_fallback: bool,
}

pub(crate) enum Attempt {
    Admitted(Box<Admitted>),
    Refused(Refused),
    /// Nothing was sent, so as to stay under the gateway's lock-out.
    HeldBack,
}

#[derive(Clone, Copy, PartialEq)]
enum Source {
    SetupCode,
    DeviceToken,
    Shared,
}

struct Credential {
    source: Source,
    auth: ConnectAuth,
}

impl Credential {
    fn secret(&self) -> Option<&Secret> {
        self.auth.signed_secret().or(self.auth.password.as_ref())
    }

    fn id(&self, gateway: &Gateway) -> CredentialId {
        let secret = self.secret().map(Secret::digest).unwrap_or_default();
        Sha256::new_with_prefix(secret)
            .chain_update(gateway.first.endpoint.to_string())
            .finalize()
            .into()
    }
}

impl Connector {
    pub fn new(home: Home, flags: Config, key: DeviceKey, enrolment: Option<Enrolment>) -> Self {
        Self { home, flags, key, enrolment, unsaved: None, retry: Retry::new(fastrand::u64(..)) }
    }

    pub async fn attempt(&mut self, commands: &Commands) -> Attempt {
        self.try_attempt(commands).await.unwrap_or_else(|error| {
            let failure = Failure::bad_settings(error);
            Attempt::Refused(Refused {
                failure,
                endpoint: None,
                was_device_token: false,
                has_fallback: false,
            })
        })
    }

    async fn try_attempt(&mut self, commands: &Commands) -> Result<Attempt, ConfigError> {
        let config = self.flags.over_file(&self.home)?;
        let gateway = config.gateway(&self.home)?;
        let ids =
            |offered: &[Credential]| offered.iter().map(|c| c.id(&gateway)).collect::<Vec<_>>();
        let refused = |failure, endpoint: &Endpoint| Refused {
            failure,
            endpoint: Some(endpoint.clone()),
            was_device_token: false,
            has_fallback: false,
        };

        let offered = self.credentials(&config, &gateway, &gateway.first.endpoint)?;
        if self.retry.choose(&ids(&offered), Instant::now()).is_none() {
            return Ok(Attempt::HeldBack);
        }
        let (challenged, target) = match super::reach(&gateway).await {
            Ok(reached) => reached,
            Err(error) => {
                return Ok(Attempt::Refused(refused(error.into(), &gateway.first.endpoint)));
            }
        };
        // Stored tokens are bound to addresses, and another than the first may have answered.
        let offered = self.credentials(&config, &gateway, &target.endpoint)?;
        let ids = ids(&offered);
        let Some(place) = self.retry.choose(&ids, Instant::now()) else {
            return Ok(Attempt::HeldBack);
        };
        let credential = &offered[place];

        let params = greeting(&config, commands.current()?.declaration(), credential.auth.clone());
        let error = match challenged.answer(params, Some(&self.key)).await {
            Ok(connection) => {
                let save_error = self.keep_pairing(&connection, &gateway, credential).err();
                let issued =
                    connection.hello.auth.as_ref().and_then(|auth| auth.device_token.as_ref());
                let secrets =
                    offered.iter().filter_map(Credential::secret).chain(issued).cloned().collect();
                let endpoint = target.endpoint.clone();
                return Ok(Attempt::Admitted(Box::new(Admitted {
                    connection,
                    endpoint,
                    secrets,
                    save_error,
                })));
            }
            Err(error) => error,
        };
        let mut refused = refused(error.into(), &target.endpoint);
        match refused.failure.kind {
            FailureKind::CredentialRejected => {
                self.retry.rejected(ids[place], Instant::now());
                refused.has_fallback = self.retry.has_untried(&ids);
                refused.was_device_token = credential.source == Source::DeviceToken;
            }
            FailureKind::AwaitingApproval => self.retry.accepted(ids[place]),
            _ => {}
        }
        if refused.was_device_token {
            refused.failure.cause =
                "the gateway no longer accepts this node's token, which was rotated or revoked"
                    .into();
        }
        Ok(Attempt::Refused(refused))
    }

    /// What there is to offer `endpoint`, best first. It is never empty: a gateway may need nothing.
    fn credentials(
        &self,
        config: &Config,
        gateway: &Gateway,
        endpoint: &Endpoint,
    ) -> Result<Vec<Credential>, ConfigError> {
        let stored = Credentials::for_endpoint(&self.home, endpoint)?;
        let unsaved = self
            .unsaved
            .iter()
            .filter(|(issuer, _)| issuer.targets().any(|t| t.endpoint == *endpoint));
        let tokens = unsaved.map(|(_, token)| token).chain(stored.device_token(Role::Node));
        let mut offered: Vec<_> = tokens
            .map(|stored| Credential {
                source: Source::DeviceToken,
                auth: SharedSecret::Token(stored.token.clone()).auth(),
            })
            .collect();
        if let Some(Enrolment { token, only_if_needed }) = self.enrolment.clone() {
            let auth = ConnectAuth { bootstrap_token: Some(token), ..Default::default() };
            let place = if only_if_needed { offered.len() } else { 0 };
            offered.insert(place, Credential { source: Source::SetupCode, auth });
        }
        let shared = match SharedSecret::find(&self.flags, config, gateway, &self.home) {
            // Whoever wrote a code must not get a secret just by refusing that code.
            _ if self.enrolment.is_some() => stored.shared_secret,
            // The owner of a paired node may well have deleted the token file.
            Err(_) if !offered.is_empty() => None,
            found => found?.or(stored.shared_secret),
        };
        if shared.is_some() || offered.is_empty() {
            let auth = shared.map(|secret| secret.auth()).unwrap_or_default();
            offered.push(Credential { source: Source::Shared, auth });
        }
        Ok(offered)
    }

    /// Stores the device token, and the address that a setup code brought.
    fn keep_pairing(
        &mut self,
        connection: &Connection,
        gateway: &Gateway,
        used: &Credential,
    ) -> Result<(), ConfigError> {
        let issued = connection.hello.auth.as_ref().and_then(|auth| auth.device_token.clone());
        // A token from before the gateway had TLS is stored again, under the address that has it.
        let token = issued
            .or_else(|| used.secret().filter(|_| used.source == Source::DeviceToken).cloned());
        if let Some(token) = token {
            let token = DeviceToken { role: Role::Node, scopes: Vec::new(), token };
            self.unsaved = Some((gateway.clone(), token.clone()));
            Credentials::remember_token(&self.home, gateway, token)?;
            self.unsaved = None;
        }
        if self.enrolment.is_some() {
            self.flags.address_alone().save(&self.home)?;
            self.enrolment = None;
        }
        Ok(())
    }
}

fn greeting(config: &Config, declaration: Declaration, auth: ConnectAuth) -> ConnectParams {
    let Declaration { caps, commands, permissions } = declaration;
    let mut params = ConnectParams { caps, commands, permissions, ..super::greeting(Role::Node) };
    let named = |name: &Option<String>| name.clone().filter(|name| !name.trim().is_empty());
    params.client.display_name = named(&config.display_name).or(params.client.display_name);
    params.client.instance_id = named(&config.node_id);
    params.path_env =
        std::env::var("PATH").ok().filter(|_| params.caps.iter().any(|cap| cap == "system"));
    params.user_agent = Some(chela_protocol::channel::USER_AGENT_WORD.into());
    params.auth = Some(auth).filter(|auth| *auth != ConnectAuth::default());
    params
}
