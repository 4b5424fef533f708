//! One request under one reading of the policy files.

use std::cell::OnceCell;

use super::local::LocalPolicy;
use super::request::Request;
use super::scripts::Scripts;
use super::survey::Survey;
use super::terms::Terms;
use super::{Refusal, deny};
use crate::system::ExecMode;
use crate::system::argv::Argv;
use crate::system::machine::Machine;
use crate::system::meter::Meter;
use crate::system::shell::{self, Unclear, Understood};

pub struct Case<'a> {
    pub mode: ExecMode,
    pub request: &'a Request,
    pub local: &'a LocalPolicy,
    pub terms: Terms<'a>,
    pub machine: &'a Machine,
    /// The real path of the request's cwd.
    pub cwd: String,
    pub meter: &'a Meter,
    pub analysis: Analysis,
}

/// Each part is worked out when first needed: `full` without deny rules needs none but the first.
#[derive(Default)]
pub struct Analysis {
    argv_as_given: OnceCell<Option<Argv>>,
    understood: OnceCell<Result<Understood, Unclear>>,
    survey: OnceCell<Survey>,
    scripts: OnceCell<Scripts>,
}

impl Case<'_> {
    /// The request's argv with its program's absolute path, if there is such a program. A login
    /// shell is also told to look on the node's PATH first, as `system.which` and the checks do.
    pub fn argv_as_given(&self) -> Option<&Argv> {
        let resolve = || {
            let argv = &self.request.argv;
            let program = self.machine.resolve(argv.first()?, &self.cwd)?;
            let argv = argv.with_program(&program.path);
            let path = self.machine.env.get("PATH");
            let in_shell =
                path.and_then(|path| shell::with_path_first(program.name(), &argv, path));
            Some(in_shell.filter(|_| self.machine.is_installed(&program)).unwrap_or(argv))
        };
        self.analysis.argv_as_given.get_or_init(resolve).as_ref()
    }

    pub fn understood(&self) -> &Result<Understood, Unclear> {
        self.analysis.understood.get_or_init(|| {
            shell::understand(&self.request.argv, &self.cwd, self.machine, self.meter)
        })
    }

    pub fn survey(&self) -> &Survey {
        self.analysis
            .survey
            .get_or_init(|| Survey::take(&self.request.argv, &self.cwd, self.machine, self.meter))
    }

    pub fn scripts(&self) -> &Scripts {
        // A digest of its contents would let a gateway guess a short file that it may not read.
        let may_read = self.mode != ExecMode::Locked && self.local.sandbox.is_none();
        self.analysis.scripts.get_or_init(|| {
            let budget = self.meter.budget_for(&self.request.argv);
            Scripts::of(self.survey(), self.machine, &budget, self.meter, may_read)
        })
    }

    pub fn check_deny_rules(&self) -> Result<(), Refusal> {
        if self.local.deny.is_empty() {
            return Ok(());
        }
        let steps = self.understood().as_ref().map(|understood| &understood.steps[..]);
        deny::check(
            &self.local.deny,
            self.survey(),
            steps.unwrap_or_default(),
            self.machine,
            self.meter,
        )
    }
}
