//! Opening a session, and its `hello-ok`.

use std::sync::Arc;

use chela_protocol::access::Role;
use chela_protocol::connect::{Features, GrantedAuth, HelloKind, HelloOk, ServerInfo, Snapshot};
use chela_protocol::error::ErrorShape;
use chela_protocol::events::{
    EventId, INVOKE_OUTPUT_CAP, NodePairRequested, PRESENCE_CHANGES_CAP, QUIET_CAP,
};
use chela_protocol::methods::MethodId;
use tokio::sync::mpsc;

use crate::admission::{Door, Greeting};
use crate::outbox::EncodedEvent;
use crate::pairing::{Change, Fresh, Surface};
use crate::peers::CUT_OFF;
use crate::sessions::{Hearing, Place, Session};
use crate::state::commit::Verdict;
use crate::state::{Gateway, State, VERSION};
use crate::step::{Arrival, Step};
use crate::{answers, json, limits};

const OPERATOR_CAPS: [&str; 3] = [INVOKE_OUTPUT_CAP, PRESENCE_CHANGES_CAP, QUIET_CAP];

type Opened = Result<Arc<Session>, ErrorShape>;

/// A client at the door.
struct Applicant {
    greeting: Greeting,
    number: u64,
    /// Of its `connect`.
    request_id: String,
    guess: Option<Result<(), ErrorShape>>,
}

/// An admission that holds once its steps are stored.
struct Pass {
    arrival: Arrival,
    protocol: u32,
    auth: GrantedAuth,
    request_id: String,
}

/// Decides on `greeting`, and queues the answer to request `id` if it is admitted. It is safe to cancel.
pub async fn open_session(gateway: &Gateway, greeting: Greeting, id: &str, number: u64) -> Opened {
    let mut applicant = Applicant { greeting, number, request_id: id.into(), guess: None };
    let Some(me) = gateway.peers.as_ref().map(|peers| peers.me) else {
        let state = &mut *gateway.state();
        let (steps, pass) = applicant.judge(gateway, state);
        state.commit(steps)?;
        return Ok(pass?.open(gateway, state));
    };
    // A refusal goes through the log too, which shows that it was made on the latest records.
    let (sender, receiver) = mpsc::channel(1);
    let mut wait = Wait { gateway, receiver };
    gateway.state().propose(move |gateway, state| {
        if sender.is_closed() {
            return Verdict::new(Vec::new(), |_, _| ());
        }
        let ((mut steps, pass), sender) = (applicant.judge(gateway, state), sender.clone());
        let came = |it: &Pass| Step::Came { gateway: me, arrival: it.arrival.clone().into() };
        steps.extend(pass.iter().map(came));
        Verdict::new(steps, move |gateway, state| {
            let opened = pass.map(|pass| pass.open(gateway, state));
            if let Err(unsent) = sender.try_send(opened) {
                unsent.into_inner().iter().for_each(|session| state.disconnect(session));
            }
        })
    });
    wait.receiver.recv().await.unwrap_or_else(|| Err(later(CUT_OFF)))
}

/// Takes out a session that was opened for a client who has gone meanwhile.
struct Wait<'a> {
    gateway: &'a Gateway,
    receiver: mpsc::Receiver<Opened>,
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.receiver.close();
        if let Ok(Ok(session)) = self.receiver.try_recv() {
            self.gateway.state().disconnect(&session);
        }
    }
}

fn later(message: &str) -> ErrorShape {
    ErrorShape::unavailable(message).worth_retrying()
}

impl Applicant {
    /// The steps hold even when the client is refused: it may have left a pairing request.
    fn judge(
        &mut self,
        gateway: &Gateway,
        state: &mut State,
    ) -> (Vec<Step>, Result<Pass, ErrorShape>) {
        let random = || Fresh::new().map_err(|_| later("the gateway has no random numbers"));
        let fresh = match self.check_room(gateway, state).and_then(|()| random()) {
            Ok(fresh) => fresh,
            Err(error) => return (Vec::new(), Err(error)),
        };
        let (greeting, now) = (&self.greeting, gateway.store.now());
        let (config, commands, guess) = (&gateway.config, &gateway.commands, &mut self.guess);
        let (registry, lockout) = (&state.registry, &mut state.lockout);
        let (changes, verdict) =
            Door { config, commands, registry, lockout, guess }.admit(greeting, fresh, now);
        let pass = verdict.map(|auth| Pass {
            arrival: self.arrival(state, &changes, &auth, now.wall_ms),
            protocol: greeting.protocol,
            auth,
            request_id: self.request_id.clone(),
        });
        (state.admission((greeting.device_id(), greeting.params.role), changes), pass)
    }

    fn check_room(&self, gateway: &Gateway, state: &State) -> Result<(), ErrorShape> {
        if state.is_stopping {
            return Err(later("gateway stopping"));
        }
        let (greeting, most) = (&self.greeting, gateway.config.settings.max_connections);
        let is_node = greeting.params.role == Role::Node;
        let earlier =
            greeting.device_id().filter(|_| is_node).and_then(|id| state.sessions.node(id));
        let replaces = earlier.is_some_and(|it| it.host().is_none());
        let spare = if !is_node && greeting.peer.is_local { limits::OWNER_CONNECTIONS } else { 0 };
        if state.own_connections() >= most + spare && !replaces {
            return Err(limits::full("connections", most));
        }
        let siblings = greeting.device_id().into_iter().flat_map(|id| state.sessions.of_device(id));
        if !is_node && siblings.count() >= limits::CONNECTIONS_PER_DEVICE {
            return Err(limits::full("connections of one device", limits::CONNECTIONS_PER_DEVICE));
        }
        Ok(())
    }

    fn arrival(
        &self,
        state: &State,
        changes: &[Change],
        auth: &GrantedAuth,
        now_ms: u64,
    ) -> Arrival {
        let (greeting, mut login) = (&self.greeting, None);
        let mut declared = greeting.declared();
        if auth.role == Role::Operator {
            // Nothing else of an operator's is used, and it has many connections to hold it in.
            declared.caps.retain(|cap| OPERATOR_CAPS.contains(&cap.as_str()));
            declared = Surface { caps: declared.caps, ..Surface::default() };
            let device =
                greeting.device_id().and_then(|id| state.registry.device_after(id, changes));
            login = device.and_then(|it| it.grant(Role::Operator)?.login.clone());
        }
        Arrival {
            number: self.number,
            device_id: greeting.device_id().map(str::to_owned),
            role: auth.role,
            scopes: auth.scopes.clone(),
            login,
            profile: greeting.profile.clone(),
            instance_id: greeting.params.client.instance_id.clone().filter(|id| !id.is_empty()),
            declared,
            joins_channels: (greeting.params.user_agent.iter().flat_map(|words| words.split(' ')))
                .any(|word| word == chela_protocol::channel::USER_AGENT_WORD),
            connected_at_ms: now_ms,
        }
    }
}

impl Pass {
    fn open(self, gateway: &Gateway, state: &mut State) -> Arc<Session> {
        let number = self.arrival.number;
        let session = state.enter(self.arrival, number, Place::Here);
        if session.hearing() == Hearing::Changes {
            state.sessions.follow(session.clone(), &state.registry);
        }
        gateway.reschedule.notify_one();

        let mut hello = hello(gateway, state, &session, self.protocol, self.auth);
        let mut encoded = json::encode(&hello);
        if let Some(snapshot) = &mut hello.snapshot
            && encoded.len() + 2 * limits::NAME_BYTES > gateway.config.settings.max_payload
        {
            snapshot.presence.clear();
            encoded = json::encode(&hello);
        }
        session.outbox.respond(&self.request_id, Ok(encoded));
        if session.role == Role::Node {
            if let Some(request) = state.registry.waiting_node(session.node_id()) {
                // OpenClaw's schema for hello-ok is closed, so the news cannot go in there.
                session.outbox.send(&EncodedEvent::new::<NodePairRequested>(&request.view()));
            }
            state.invokes.repeat_cancels(&session);
        }
        session
    }
}

fn hello(
    gateway: &Gateway,
    state: &State,
    session: &Session,
    protocol: u32,
    auth: GrantedAuth,
) -> HelloOk {
    let sees_presence = session.hearing() == Hearing::Lists;
    let presence = || state.sessions.presence(&state.registry, session.limit());
    HelloOk {
        kind: HelloKind::HelloOk,
        protocol,
        server: Some(ServerInfo {
            version: VERSION.into(),
            conn_id: format!("{}-{}", gateway.boot_id, session.number),
        }),
        features: Some(Features {
            methods: MethodId::ALL.iter().map(|method| method.name().into()).collect(),
            events: EventId::ALL.iter().map(|event| event.name().into()).collect(),
        }),
        snapshot: Some(Snapshot {
            presence: if sees_presence { presence() } else { vec![] },
            health: answers::health(),
            state_version: state.sessions.version,
            uptime_ms: gateway.uptime_ms(),
        }),
        auth: Some(auth),
        policy: gateway.config.settings.link_policy(),
    }
}
