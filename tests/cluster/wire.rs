//! Devices and an operator that dial the gateways directly, so that the test picks which one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use chela_client::{CallError, Client, ConnectError, Connection, Target};
use chela_protocol::Secret;
use chela_protocol::identity::DeviceKey;
use chela_protocol::setup_code::SetupCode;
use chela_testkit::{PATIENCE, Value, json};
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::servers::Servers;
use crate::{TRY, insist};

#[derive(Clone)]
pub struct Device {
    key: DeviceKey,
    role: &'static str,
    auth: Value,
}

impl Device {
    pub fn invited(code: &SetupCode) -> Self {
        let key = DeviceKey::from_seed(&chela_host::random::secret_bytes().unwrap());
        let role = if code.is_login() { "operator" } else { "node" };
        Self { key, role, auth: json!({ "bootstrapToken": code.bootstrap_token }) }
    }

    pub fn id(&self) -> &str {
        self.key.id()
    }

    pub async fn connect(
        &self,
        gateway: &Target,
        within: Duration,
    ) -> Result<Connection, ConnectError> {
        let scopes: &[&str] = if self.role == "operator" { &["operator.admin"] } else { &[] };
        let params = json!({
            "minProtocol": 3, "maxProtocol": 4, "role": self.role, "scopes": scopes, "auth": self.auth,
            "client": { "id": "test", "mode": self.role, "version": "1", "platform": "linux" },
        });
        let params = serde_json::from_str(&params.to_string()).unwrap();
        let connected = timeout(within, chela_client::connect(gateway, params, Some(&self.key)));
        connected.await.map_err(|_| ConnectError::Stalled("login"))?
    }

    /// Uses its code, and gives the device as it is from then on.
    pub async fn redeem(&self, gateway: &Target, within: Duration) -> Result<Self, ConnectError> {
        let granted = self.connect(gateway, within).await?.hello.auth.unwrap();
        let token: Secret = granted.device_token.unwrap();
        Ok(Self { auth: json!({ "token": token }), ..self.clone() })
    }
}

/// Returns when the link has ended.
pub async fn end_of(mut link: Connection) {
    let end = async { while link.events.next().await.is_ok() {} };
    timeout(PATIENCE, end).await.expect("the link stayed open");
}

/// A login with every scope, and a link to each gateway.
pub struct Operator {
    pub device: Device,
    pub gateways: Vec<Target>,
    links: [Mutex<Option<Client>>; 3],
    silent_at: [Cell<Option<Instant>>; 3],
    random: RefCell<fastrand::Rng>,
    /// How often each refusal came.
    pub refusals: RefCell<BTreeMap<String, usize>>,
}

impl Operator {
    pub async fn log_in(servers: &Servers, random: fastrand::Rng) -> Self {
        let invite = ["invite", "--operator", "faults", "--scopes", "admin", "--json"];
        let made: Value =
            serde_json::from_str(&servers.gateways[0].chela(&invite).await.success()).unwrap();
        let code = SetupCode::parse(made["setupCode"].as_str().unwrap()).unwrap();
        let gateways = servers.targets(code.tls_fingerprint.as_ref().unwrap());
        let device = Device::invited(&code).redeem(&gateways[1], PATIENCE).await.unwrap();
        Self {
            device,
            gateways,
            links: Default::default(),
            silent_at: Default::default(),
            random: random.into(),
            refusals: RefCell::default(),
        }
    }

    /// Any gateway but those, and one that has just failed to answer only if all have.
    pub fn pick(&self, but: &[usize]) -> usize {
        let mut choice = Vec::from_iter((0..3).filter(|it| !but.contains(it)));
        self.random.borrow_mut().shuffle(&mut choice);
        let is_shunned =
            |it: &usize| self.silent_at[*it].get().is_some_and(|at| at.elapsed() < TRY / 2);
        choice.into_iter().min_by_key(is_shunned).unwrap_or(0)
    }

    async fn link(&self, gateway: usize) -> Result<Client, ConnectError> {
        let mut link = self.links[gateway].lock().await;
        if let Some(client) = link.as_ref().filter(|client| !client.has_ended()) {
            return Ok(client.clone());
        }
        let client = self.device.connect(&self.gateways[gateway], PATIENCE).await?.client;
        Ok(link.insert(client).clone())
    }

    /// One try.
    pub async fn call(
        &self,
        gateway: usize,
        method: &str,
        params: &Value,
        within: Duration,
    ) -> Result<Value, String> {
        let call = async {
            let link = self.link(gateway).await?;
            Ok::<_, ConnectError>(link.call_by_name(method, params, PATIENCE).await)
        };
        let error = match timeout(within, call).await {
            Ok(Ok(Ok(answer))) => return Ok(answer),
            Ok(Ok(Err(CallError::Refused(error)))) => {
                let refusal =
                    format!("{method}: {} (retryable {:?})", error.message, error.retryable);
                *self.refusals.borrow_mut().entry(refusal.clone()).or_default() += 1;
                assert!(
                    error.node_error().is_none(),
                    "no node was harmed, yet {params} got {error:?}"
                );
                return Err(refusal);
            }
            Ok(Ok(Err(error))) => error.to_string(),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer".into(),
        };
        self.silent_at[gateway].set(Some(Instant::now()));
        Err(error)
    }

    /// Repeats a request at one gateway after another, until one acknowledges it.
    pub async fn insist(&self, method: &str, params: &Value) -> Value {
        let what = format!("{method} {params}");
        insist(&what, async |within| self.call(self.pick(&[]), method, params, within).await).await
    }

    /// A code for one node.
    pub async fn invite(&self) -> SetupCode {
        let made = self.insist("invitation.create", &json!({ "uses": 1 })).await;
        SetupCode::parse(made["setupCode"].as_str().unwrap()).unwrap()
    }
}
