use std::process::ExitCode;

use chela_capabilities::devices::Prompts;
use chela_capabilities::{Finding, Health};
use chela_host::Home;
use serde::Serialize;

use crate::node_flags::NodeArgs;
use crate::output::{print_json, printable};
use crate::runtime::block_on;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// On a Mac: have macOS ask you now about each enabled device, and wait for your answers
    #[arg(long)]
    ask: bool,
    #[command(flatten)]
    settings: NodeArgs,
}

#[derive(Serialize)]
struct Report {
    ok: bool,
    checks: Vec<Finding>,
}

pub fn run(args: &Args, home: &Home) -> anyhow::Result<ExitCode> {
    let flags = args.settings.to_config();
    let prompts = if args.ask { Prompts::IfNeeded } else { Prompts::Never };
    let examine = chela_agent::doctor::examine_with(home, &flags, prompts);
    let mut checks = block_on(async { Ok(examine.await) })?;
    checks.push(crate::service::diagnose(home));
    let report =
        Report { ok: checks.iter().all(|finding| finding.status != Health::Failed), checks };
    if args.json {
        print_json(&report)?;
    } else {
        print_checks(&report.checks);
    }
    Ok(if report.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn print_checks(checks: &[Finding]) {
    let width = checks.iter().map(|finding| finding.check.len()).max().unwrap_or(0);
    for Finding { check, status, detail, fix } in checks {
        let mark = match status {
            Health::Ok => "ok",
            Health::Off => "-",
            Health::Warning => "warn",
            Health::Failed => "FAIL",
        };
        say!("{mark:4}  {check:width$}  {}", printable(detail));
        if let Some(fix) = fix {
            say!("{:4}  {:width$}  fix: {}", "", "", printable(fix));
        }
    }
}
