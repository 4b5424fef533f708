//! Random histories of the pairing state machine, beside a model that knows only what was granted.

use std::collections::{BTreeSet, HashMap, HashSet};

use chela_protocol::Secret;
use chela_protocol::methods::InvitationParams;
use proptest::prelude::*;
use proptest::sample::{Index, subsequence};

use super::*;

const LIFETIME_MS: u64 = 1000;
const DEVICES: [&str; 2] = ["a", "b"];

type Seat = (&'static str, Role);

#[derive(Debug, Clone, Copy)]
enum Credential {
    Remote,
    Local,
    Code(Index),
}

#[derive(Debug, Clone)]
enum Step {
    Connect(Seat, Vec<Scope>, Vec<&'static str>, Credential),
    /// An index picks from the latest requests, open or not.
    ApproveDevice(Index, Vec<Scope>),
    ApproveNode(Index, Vec<Scope>),
    Reject(Index),
    Rotate(Seat, Option<Vec<Scope>>, Vec<Scope>),
    Revoke(Seat, Vec<Scope>),
    Remove(&'static str, Vec<Scope>),
    RemoveNode(&'static str),
    Invite,
    Wait(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let device = || prop::sample::select(&DEVICES[..]);
    let seat = || (device(), prop::sample::select(&[Role::Node, Role::Operator][..]));
    let scopes = || subsequence(Scope::ALL.to_vec(), 0..=3);
    let commands = subsequence(vec!["location.get", "system.run", "device.info"], 0..=3);
    let credential = prop_oneof![
        3 => Just(Credential::Remote),
        1 => Just(Credential::Local),
        1 => any::<Index>().prop_map(Credential::Code),
    ];
    prop_oneof![
        8 => (seat(), scopes(), commands, credential)
            .prop_map(|(seat, scopes, commands, how)| Step::Connect(seat, scopes, commands, how)),
        4 => (any::<Index>(), scopes()).prop_map(|(at, held)| Step::ApproveDevice(at, held)),
        4 => (any::<Index>(), scopes()).prop_map(|(at, held)| Step::ApproveNode(at, held)),
        1 => any::<Index>().prop_map(Step::Reject),
        1 => (seat(), prop::option::of(scopes()), scopes())
            .prop_map(|(seat, narrowed, held)| Step::Rotate(seat, narrowed, held)),
        1 => (seat(), scopes()).prop_map(|(seat, held)| Step::Revoke(seat, held)),
        1 => (device(), scopes()).prop_map(|(id, held)| Step::Remove(id, held)),
        1 => device().prop_map(Step::RemoveNode),
        1 => Just(Step::Invite),
        1 => (0..2 * LIFETIME_MS).prop_map(Step::Wait),
    ]
}

/// What an operator was shown under one request id.
#[derive(Clone)]
struct Shown {
    id: String,
    seat: Seat,
    scopes: Vec<Scope>,
    commands: BTreeSet<String>,
}

#[derive(Default)]
struct Model {
    scopes: HashMap<Seat, Vec<Scope>>,
    revoked: HashSet<Seat>,
    commands: HashMap<&'static str, BTreeSet<String>>,
    ended_tokens: Vec<(Seat, Secret)>,
    latest_token: HashMap<Seat, Secret>,
    shown: Vec<Shown>,
    codes: Vec<(Secret, u64)>,
    used_codes: HashSet<String>,
}

impl Model {
    fn grant(&mut self, seat: Seat, scopes: &[Scope]) {
        self.revoked.remove(&seat);
        self.scopes.entry(seat).or_default().extend_from_slice(scopes);
    }

    fn end_token(&mut self, seat: Seat) {
        self.ended_tokens.extend(self.latest_token.remove(&seat).map(|token| (seat, token)));
    }

    fn forget(&mut self, seat: Seat) {
        self.end_token(seat);
        self.scopes.remove(&seat);
        self.revoked.remove(&seat);
        if seat.1 == Role::Node {
            self.commands.remove(seat.0);
        }
    }

    fn recent(&self, at: Index) -> Option<Shown> {
        let recent = &self.shown[self.shown.len().saturating_sub(3)..];
        (!recent.is_empty()).then(|| at.get(recent).clone())
    }
}

#[derive(Default)]
struct World {
    registry: Registry,
    model: Model,
    history: Vec<Change>,
    now_ms: u64,
    counter: u64,
}

impl World {
    fn commit<E>(&mut self, decision: Result<Vec<Change>, E>) -> bool {
        let Ok(changes) = decision else { return false };
        self.history.extend(changes.iter().cloned());
        changes.into_iter().for_each(|change| self.registry.apply(change));
        true
    }

    fn fresh(&mut self) -> Fresh {
        self.counter += 1;
        Fresh { id: self.counter.to_string(), token: Secret::new(format!("t{}", self.counter)) }
    }

    fn connect(&mut self, seat: Seat, scopes: Vec<Scope>, commands: &[&str], how: Credential) {
        let (fresh, now_ms, is_node) = (self.fresh(), self.now_ms, seat.1 == Role::Node);
        let scopes = if is_node { Vec::new() } else { scopes };
        let commands: BTreeSet<_> = commands.iter().map(|name| name.to_string()).collect();
        let model = &mut self.model;
        let code = match how {
            Credential::Code(at) if is_node && !model.codes.is_empty() => {
                let (code, expiry) = at.get(&model.codes).clone();
                let is_good = now_ms < expiry && model.used_codes.insert(code.expose().into());
                let found = self.registry.invitation(&code, Role::Node, Now::at(now_ms)).cloned();
                assert_eq!(found.is_some(), is_good);
                found
            }
            _ => None,
        };
        let is_local = matches!(how, Credential::Local);
        if code.is_some() || (is_local && !model.revoked.contains(&seat)) {
            model.grant(seat, &scopes);
        }
        let is_new = model.commands.get(seat.0).is_none_or(|known| !commands.is_subset(known));
        if code.is_some() && is_new {
            model.commands.insert(seat.0, commands.clone());
        }
        let trust = if is_local { Trust::Local } else { Trust::Stranger };
        let applicant = Applicant {
            device_id: seat.0,
            public_key: "key",
            profile: &Profile::default(),
            role: seat.1,
            scopes: &scopes,
            surface: Surface { commands: commands.clone(), ..Surface::default() },
            trust: code.as_ref().map_or(trust, Trust::Invited),
            has_token: false,
            request_lifetime_ms: LIFETIME_MS,
        };
        let id = fresh.id.clone();
        let (changes, verdict) = self.registry.enrol(&applicant, fresh, Now::at(now_ms));
        let is_due = model.scopes.get(&seat).is_some_and(|held| covers(held, &scopes));
        assert_eq!(verdict.is_ok(), is_due);
        model.latest_token.extend(verdict.ok().flatten().map(|token| (seat, token)));
        self.commit::<()>(Ok(changes));

        let waits = self.registry.waiting_node(seat.0).is_some();
        if is_node && is_due {
            assert_eq!(waits, is_new && code.is_none());
        }
        if self.registry.device_request(&id).is_ok() || self.registry.node_request(&id).is_ok() {
            self.model.shown.push(Shown { id, seat, scopes, commands });
        }
    }

    fn take(&mut self, step: Step) {
        let now = self.now_ms;
        match step {
            Step::Connect(seat, scopes, commands, how) => {
                self.connect(seat, scopes, &commands, how)
            }
            Step::ApproveDevice(at, held) => {
                if let Some(shown) = self.model.recent(at)
                    && self.commit(self.registry.approve_device(&shown.id, None, &held, now))
                {
                    assert!(covers(&held, &shown.scopes));
                    assert!(self.registry.device_request(&shown.id).is_err());
                    self.model.grant(shown.seat, &shown.scopes);
                }
            }
            Step::ApproveNode(at, held) => {
                if let Some(shown) = self.model.recent(at)
                    && self.commit(self.registry.approve_node(&shown.id, &held, now))
                {
                    assert!(shown.commands.is_empty() || Scope::Write.is_covered_by(&held));
                    assert!(!shown.commands.contains("system.run") || held.contains(&Scope::Admin));
                    self.model.commands.insert(shown.seat.0, shown.commands);
                }
            }
            Step::Reject(at) => {
                if let Some(Shown { id, .. }) = self.model.recent(at) {
                    self.commit(self.registry.reject_device(&id, now));
                    self.commit(self.registry.reject_node(&id, now));
                    assert!(self.registry.approve_device(&id, None, &Scope::ALL, now).is_err());
                    assert!(self.registry.approve_node(&id, &Scope::ALL, now).is_err());
                }
            }
            Step::Rotate(seat, narrowed, held) => {
                if self.commit(self.registry.rotate(seat, narrowed.as_deref(), None, &held, now)) {
                    let before = self.model.scopes[&seat].clone();
                    let after = narrowed.unwrap_or_else(|| before.clone());
                    assert!(covers(&held, &before) && covers(&before, &after));
                    self.model.scopes.insert(seat, after);
                    self.model.end_token(seat);
                }
            }
            Step::Revoke(seat, held) => {
                if self.commit(self.registry.revoke(seat, &held, now)) {
                    assert!(covers(&held, &self.model.scopes[&seat]));
                    self.model.forget(seat);
                    self.model.revoked.insert(seat);
                }
            }
            Step::Remove(id, held) => {
                if self.commit(self.registry.remove_device(id, &held, now)) {
                    let scopes = self.model.scopes.get(&(id, Role::Operator));
                    assert!(scopes.is_none_or(|scopes| covers(&held, scopes)));
                    self.model.forget((id, Role::Operator));
                    self.model.forget((id, Role::Node));
                }
            }
            Step::RemoveNode(id) => {
                if self.commit(self.registry.remove_node(id, now)) {
                    self.model.forget((id, Role::Node));
                }
            }
            Step::Invite => {
                let code = self.fresh().token;
                let by = Inviter { device_id: None, scopes: &Scope::ALL, limit: &NO_LABELS };
                let terms =
                    InvitationParams { lifetime_ms: Some(LIFETIME_MS), ..Default::default() };
                let made = self.registry.invite(&code, &by, terms, Now::at(now));
                assert!(self.commit(made.map(|it| vec![Change::Invited(it)])));
                self.model.codes.push((code, now + LIFETIME_MS));
            }
            Step::Wait(ms) => {
                self.now_ms += ms;
                self.commit::<()>(Ok(self.registry.expire(
                    Now::at(self.now_ms),
                    LIFETIME_MS,
                    |_| now,
                )));
                if ms >= LIFETIME_MS {
                    let Registry { waiting_devices, waiting_nodes, invitations, .. } =
                        &self.registry;
                    assert_eq!(waiting_devices.len() + waiting_nodes.len() + invitations.len(), 0);
                }
            }
        }
    }

    fn check(&self) {
        let Self { registry, model, .. } = self;
        let grant = |(id, role): Seat| registry.device(id)?.grant(role);
        for id in DEVICES {
            for seat in [(id, Role::Node), (id, Role::Operator)] {
                match (grant(seat), model.scopes.get(&seat)) {
                    (Some(it), Some(due)) => {
                        assert!(covers(due, &it.scopes) && covers(&it.scopes, due))
                    }
                    (None, None) => {}
                    (held, due) => panic!("{seat:?} holds {held:?}, and was granted {due:?}"),
                }
                let requests =
                    registry.waiting_devices().filter(|it| (&*it.device_id, it.role) == seat);
                assert!(requests.count() <= 1);
            }
            let approved = registry.device(id).and_then(Device::approved_surface);
            assert_eq!(approved.map(|surface| &surface.commands), model.commands.get(id));
        }
        let works = |seat: &Seat, token| grant(*seat).is_some_and(|it| it.token(token).is_some());
        assert!(model.latest_token.iter().all(|(seat, token)| works(seat, token)));
        assert!(!model.ended_tokens.iter().any(|(seat, token)| works(seat, token)));
        assert!(registry.waiting_nodes().all(|it| registry.node(&it.node_id).is_ok()));
        assert_eq!(registry.node_of_request.len(), registry.waiting_nodes.len());
    }
}

fn lived(steps: Vec<Step>) -> World {
    let mut world = World::default();
    for step in steps {
        world.take(step);
        world.check();
    }
    world
}

proptest! {
    #[test]
    fn a_device_holds_what_it_was_granted_and_no_more(steps in prop::collection::vec(step(), 0..80)) {
        lived(steps);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn the_store_gives_back_the_same_state(steps in prop::collection::vec(step(), 0..80)) {
        let (world, folder) = (lived(steps), tempfile::tempdir().unwrap());
        let path = folder.path().join("store");
        Store::open(&path).unwrap().write(world.history.iter().map(Change::edit)).unwrap();
        prop_assert_eq!(Registry::load(&Store::open(&path).unwrap()).unwrap(), world.registry);
    }
}
