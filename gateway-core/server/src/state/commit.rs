//! From a decision to the store, which is SQLite or a cluster's log.
//!
//! A decision reads the state and gives steps. A single gateway writes and applies them at once. In a
//! cluster another gateway may write first, and the decision is then made again on the new state. So
//! it must change nothing itself, and leave all else to what it gives as `then`.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use chela_protocol::error::ErrorShape;

use super::apply::Decided;
use super::{Gateway, State};
use crate::step::Step;

pub type Decision = Box<dyn FnMut(&Arc<Gateway>, &mut State) -> Verdict + Send>;
type Then = Box<dyn FnOnce(&Arc<Gateway>, &mut State) + Send>;

pub struct Verdict {
    pub steps: Vec<Step>,
    /// Runs once the steps are stored and applied, under the same lock.
    pub then: Then,
}

impl Verdict {
    pub fn new(
        steps: Vec<Step>,
        then: impl FnOnce(&Arc<Gateway>, &mut State) + Send + 'static,
    ) -> Self {
        Self { steps, then: Box::new(then) }
    }
}

/// The decisions that wait for a cluster's log. A connection has one at a time, and beyond those there
/// are a few for each connection or invoke that ends.
#[derive(Default)]
pub struct Proposals {
    pub waiting: VecDeque<Decision>,
    pub offered: Option<Offer>,
    /// How many offers in a row have been overtaken.
    pub losses: u32,
    /// The admissions among the decisions of the offer that is being made.
    pub arriving: usize,
}

/// Decisions whose steps have been sent to the log, and have yet to come back.
pub struct Offer {
    pub serial: u64,
    pub decisions: Vec<Decision>,
    pub verdicts: Vec<Verdict>,
}

impl Proposals {
    /// Another gateway's steps came first.
    pub fn take_back(&mut self) {
        self.losses += u32::from(self.offered.is_some());
        let decisions = self.offered.take().into_iter().flat_map(|offer| offer.decisions);
        decisions.rev().for_each(|decision| self.waiting.push_front(decision));
    }
}

impl State {
    /// For a single gateway: stores the steps, and only then applies them.
    pub fn commit(&mut self, steps: Vec<Step>) -> Result<(), ErrorShape> {
        self.write(&steps)?;
        steps.into_iter().for_each(|step| self.apply(step, Decided::Here));
        Ok(())
    }

    fn write(&self, steps: &[Step]) -> Result<(), ErrorShape> {
        let mut edits = steps.iter().filter_map(Step::edit).peekable();
        if edits.peek().is_some() { self.store.write(edits) } else { Ok(()) }
    }

    /// For a cluster. A single gateway has no log to wait for.
    pub fn propose(
        &mut self,
        decision: impl FnMut(&Arc<Gateway>, &mut State) -> Verdict + Send + 'static,
    ) {
        if let Some(peers) = &self.peers {
            self.proposals.waiting.push_back(Box::new(decision));
            peers.has_proposals.notify_one();
        }
    }

    /// For a cluster: runs `then` when the log has all that was proposed before.
    pub fn once_settled(&mut self, then: impl FnOnce() + Send + 'static) {
        let then = Arc::new(Mutex::new(Some(then)));
        self.propose(move |_, _| {
            let then = then.clone();
            Verdict::new(Vec::new(), move |_, _| {
                then.lock().ok().and_then(|mut it| it.take()).into_iter().for_each(|then| then());
            })
        });
    }

    /// Tells the other gateways of what this one has applied already.
    pub fn share(&mut self, step: impl FnOnce() -> Step) {
        if self.peers.is_some() {
            let step = step();
            self.propose(move |_, _| Verdict::new(vec![step.clone()], |_, _| ()));
        }
    }

    /// For a decision that nobody waits for. The store logs a failure, and the steps then hold until
    /// a restart.
    pub fn settle(&mut self, decide: impl Fn(&State) -> Vec<Step> + Send + 'static) {
        if self.peers.is_some() {
            return self.propose(move |_, state| Verdict::new(decide(state), |_, _| ()));
        }
        let steps = decide(self);
        let _ = self.write(&steps);
        steps.into_iter().for_each(|step| self.apply(step, Decided::Here));
    }
}
