//! Commands that follow each other share a supervisor, and nothing else.

use chela_testkit::{chela, json, wait_for, wait_until};
use rustix::process::{Pid, Signal, getpriority_process, kill_process};

use super::{children_of, exists, family_of, stubborn_family};
use crate::rig::{Rig, shell, with};

async fn next_supervisor(rig: &mut Rig) -> String {
    rig.stdout(shell("echo $PPID")).await.trim_end().into()
}

/// Runs `line` under a supervisor that has had a job. Gives its id, and the rest of the output.
async fn as_second_job(rig: &mut Rig, line: &str) -> (String, String) {
    wait_for("a supervisor to take a second job", async || {
        let first = next_supervisor(rig).await;
        let result = rig.run(shell(&format!("[ $PPID = {first} ] || exit 9; {line}"))).await;
        (result["exitCode"] != 9).then(|| (first, result["stdout"].as_str().unwrap().into()))
    })
    .await
}

#[tokio::test]
async fn a_second_job_starts_as_a_first_does_and_the_supervisor_then_leaves() {
    let mut rig = Rig::start(chela!(), "full").await;
    let look = "env | sort; pwd; ls /proc/self/fd; grep -E '^Sig(Blk|Ign)' /proc/self/status; cat";
    let as_first = rig.stdout(shell(look)).await;
    assert_eq!(as_second_job(&mut rig, look).await.1, as_first);
    let result =
        rig.run(with(shell("echo out; echo err >&2; exit 3"), json!({ "cwd": "/" }))).await;
    assert_eq!(
        json!([result["stdout"], result["stderr"], result["exitCode"]]),
        json!(["out\n", "err\n", 3])
    );
    wait_until("the supervisor to leave", async || children_of(&rig) == 0).await;
}

#[tokio::test]
async fn a_supervisor_that_is_busy_changed_or_dead_gets_no_job() {
    let mut rig = Rig::start(chela!(), "full").await;
    let spoilers = [
        "sleep 300 &",
        "renice 19 $PPID",
        "prlimit --pid $PPID --nofile=50",
        "chrt --batch -p 0 $PPID",
        "ionice -c3 -p $PPID",
        "echo 999 > /proc/$PPID/oom_score_adj",
        "kill $PPID",
    ];
    for line in spoilers {
        // The tests may run at the lowest priority already.
        if line.starts_with("renice") && getpriority_process(None) == Ok(19) {
            continue;
        }
        let (spoilt, _) = as_second_job(&mut rig, line).await;
        assert_ne!(next_supervisor(&mut rig).await, spoilt, "{line}");
    }
    for signal in [Signal::KILL, Signal::TERM, Signal::STOP] {
        let spare = next_supervisor(&mut rig).await;
        // On a slow machine it has left by itself.
        let _ = kill_process(Pid::from_raw(spare.parse().unwrap()).unwrap(), signal);
        assert_ne!(next_supervisor(&mut rig).await, spare, "{signal:?}");
    }
}

#[tokio::test]
async fn killing_the_agent_ends_every_descendant_of_a_later_job() {
    let mut rig = Rig::start(chela!(), "full").await;
    as_second_job(&mut rig, "true").await;
    rig.send("system.run", stubborn_family()).await;
    let family = family_of(&rig).await;
    rig.node.signal(Signal::KILL);
    wait_until("the family to end", async || !family.iter().any(exists)).await;
}

#[tokio::test]
async fn a_sandboxed_job_has_a_supervisor_of_its_own() {
    let mut rig = Rig::start(chela!(), "full").await;
    let (spare, _) = as_second_job(&mut rig, "true").await;
    rig.install.write("policy.toml", "[sandbox]\nwrite = []");
    let first = next_supervisor(&mut rig).await;
    assert_ne!(first, spare);
    // In a namespace the supervisor has no id.
    assert!(first == "0" || next_supervisor(&mut rig).await != first);
}
