//! What a run tells and asks whoever follows it.

use chela_protocol::commands::system::{ApprovalDecision, RunOutput, RunPlan};

use crate::Interruption;
use crate::program::Job;

#[derive(Debug)]
pub enum Event {
    Output(RunOutput),
    /// Output is missing at this point.
    Gap,
    /// The run goes on, or its outcome is fetched, once the link is back.
    Interrupted(Interruption),
}

/// An open request for approval.
#[derive(Debug)]
pub struct Question<'a> {
    pub id: &'a str,
    pub plan: &'a RunPlan,
    pub job: &'a Job,
    /// Whether `AllowAlways` is among the answers.
    pub can_remember: bool,
}

/// Whoever follows a run.
pub trait Observer {
    fn event(&mut self, event: Event);

    /// `None` leaves the question to other operators. The future is dropped if one answers first.
    fn decide(&mut self, question: &Question) -> impl Future<Output = Option<ApprovalDecision>>;

    /// Whether to find out, before [`Self::decide`], that this operator may give approvals. If not,
    /// no link to chela's gateway holds that scope until `decide` has given an answer.
    fn means_to_decide(&self) -> bool {
        false
    }

    /// Called in place of [`Self::decide`] when this operator turns out to have no such right.
    fn cannot_decide(&mut self, _question: &Question) {}
}
