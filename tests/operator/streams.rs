//! Exact bytes in both directions.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use chela_testkit::{Finished, Gateway, Process, chela, json, wait_for, wait_until};

use crate::exec::{start, wait_until_gone};
use crate::rig::{Cable, Claim, pending, words};

/// A shell on the operator's side, with `chela` on its PATH.
pub fn local_shell(gateway: &Gateway, script: &str) -> Command {
    let folder = gateway.install.program().parent().unwrap().display();
    let mut command = gateway.install.tool("sh");
    command
        .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()))
        .args(["-ec", script]);
    command
}

fn noise(bytes: usize) -> Vec<u8> {
    let mut noise = vec![0; bytes];
    fastrand::Rng::with_seed(15).fill(&mut noise);
    noise
}

#[tokio::test]
async fn an_archive_goes_both_ways_and_so_does_rsync() {
    let (gateway, node) = start("full").await;
    let (here, there) = (gateway.install.scratch(), node.install.scratch());
    std::fs::create_dir(here.join("tree")).unwrap();
    std::fs::write(here.join("tree/a b $x.bin"), noise(3_000_000)).unwrap();
    let recipe = include_str!("../../docs/guides/everyday.md")
        .lines()
        .find(|line| line.starts_with("rsync -as "));
    let script = format!(
        "tar c tree | chela exec -i shed -- tar x
        chela exec shed -- tar cz tree > back.tgz
        mkdir back; tar xzf back.tgz -C back; diff -r tree back/tree
        mv tree site; {}",
        recipe.unwrap().replace("/srv/", "")
    );
    let ran = Finished::of(local_shell(&gateway, &script)).await;
    assert_eq!((ran.code, &*ran.stderr), (Some(0), ""));
    for copy in ["tree", "site"] {
        assert!(std::fs::read(there.join(copy).join("a b $x.bin")).unwrap() == noise(3_000_000));
    }
    assert!(node.install.run(&["audit"]).await.success().contains("with stdin"));
}

#[tokio::test]
async fn no_byte_is_lost_or_doubled_when_links_are_cut() {
    let gateway = Gateway::start(chela!()).await;
    let cables = [Cable::to(&gateway).await, Cable::to(&gateway).await];
    let args = ["--display-name", "shed", "--exec", "full", "--url", &cables[0].url];
    let _node = gateway.paired_node(chela!(), &args).await;
    let (input, copy) = (noise(12_000_000), gateway.install.scratch().join("copy"));
    let mut command =
        gateway.install.command(&["exec", "-i", "shed", "--url", &cables[1].url, "--", "cat"]);
    let output = std::fs::File::create(&copy).unwrap();
    let mut exec =
        command.stdin(Stdio::piped()).stdout(output).stderr(Stdio::piped()).spawn().unwrap();
    let mut stdin = exec.stdin.take().unwrap();
    for (turn, part) in input.chunks(3_000_000).map(<[u8]>::to_vec).enumerate() {
        // It returns while the end of the part is still on its way.
        let write = move || stdin.write_all(&part).map(|()| stdin).unwrap();
        stdin = tokio::task::spawn_blocking(write).await.unwrap();
        cables[turn % 2].unplug();
        cables[turn % 2].plug_in();
    }
    drop(stdin);
    assert_eq!(wait_for("the exit", async || exec.try_wait().unwrap()).await.code(), Some(0));
    let said = std::io::read_to_string(exec.stderr.take().unwrap()).unwrap();
    assert!(said.contains("waiting to take the run up again"), "{said}");
    assert!(std::fs::read(copy).unwrap() == input);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_side_that_does_not_read_stops_the_other_and_no_other_command() {
    let (gateway, node) = start("full").await;
    let before = [&gateway.process, &node.process].map(|it| it.status_field("VmHWM"));
    let mut flood = gateway.install.command(&words("exec -i shed -- yes"));
    let zeros = std::fs::File::open("/dev/zero").unwrap();
    let mut flood = flood.stdin(zeros).stdout(Stdio::piped()).spawn().unwrap();
    let mut last = json!(null);
    wait_until("the output to stop", async || {
        let now = gateway.install.run(&words("jobs --json")).await.json()[0]["outputBytes"].clone();
        now.as_u64().is_some_and(|bytes| bytes > 20_000_000)
            && std::mem::replace(&mut last, now) == last
    })
    .await;
    assert!(last.as_u64().unwrap() < 32_000_000, "{last}");
    assert_eq!(gateway.install.run(&words("exec shed -- echo hi")).await.success(), "hi\n");
    for (process, before) in [&gateway.process, &node.process].into_iter().zip(before) {
        assert!(process.status_field("VmHWM") < before + 16 * 1024);
    }
    flood.stdout.take().unwrap().read_exact(&mut vec![0; 34_000_000]).unwrap();
    assert_eq!(wait_for("the exit", async || flood.try_wait().unwrap()).await.code(), Some(141));
}

#[tokio::test]
async fn input_that_is_cut_short_never_looks_whole() {
    let (gateway, mut node) = start("full").await;
    let script = "echo pid $$; cat; touch whole";
    let mut command = gateway.install.command(&["exec", "-i", "shed", "--", "sh", "-c", script]);
    let (input, writer) = std::io::pipe().unwrap();
    command.stdin(input);
    let mut exec = Process::spawn(command);
    let pid = exec.wait_for_line("pid").await;
    // As Ctrl-C does to a whole pipeline.
    exec.signal(rustix::process::Signal::INT);
    drop(writer);
    assert_eq!(exec.wait_for_exit().await.code(), Some(130));
    wait_until_gone(&pid).await;

    let unreadable = format!("chela exec -i shed -- sh -c '{script}' < .");
    let ran = Finished::of(local_shell(&gateway, &unreadable)).await;
    assert!(ran.code == Some(255) && ran.stderr.contains("cannot read stdin"), "{ran:?}");

    let deaf = "trap '' TERM; echo pid $$; cat; touch whole";
    let mut command = gateway.install.command(&["exec", "-i", "shed", "--", "sh", "-c", deaf]);
    let (input, _writer) = std::io::pipe().unwrap();
    command.stdin(input);
    let exec = Process::spawn(command);
    let pid = exec.wait_for_line("pid").await;
    node.process.kill();
    wait_until_gone(&pid).await;
    assert!(!node.install.scratch().join("whole").exists());
}

#[tokio::test]
async fn output_that_passes_through_a_child_is_whole() {
    let (gateway, _node) = start("full").await;
    for (script, bytes) in
        [("exec > >(tac); seq 100000", 588_895), ("sleep 600 >/dev/null 2>&1 &", 0)]
    {
        let ran = gateway.install.run(&["exec", "shed", "--", "bash", "-c", script]).await;
        assert_eq!((ran.stdout.len(), &*ran.stderr), (bytes, ""), "{script}");
    }
}

#[tokio::test]
async fn what_is_ignored_altered_or_impossible_is_said() {
    let (gateway, _node) = start("full").await;
    let other = Claim::new("other", &["system.run"]);
    let _link = other.join(&gateway).await;
    for (script, code, said) in [
        ("echo x | chela exec shed -- cat", 0, "-i passes on"),
        (
            "until [ -e go ]; do sleep 0.02; done | { chela exec shed -- cat; touch go; }",
            0,
            "-i passes on",
        ),
        ("chela exec shed -- sh -c 'sleep 600 &'", 0, "further output is discarded"),
        (r"chela exec shed --json -- printf '\377'", 0, "not UTF-8"),
        (r"chela exec shed, -- printf '\377'", 0, "not UTF-8"),
        ("chela exec -i other -- cat", 255, "other cannot carry stdin, so nothing ran"),
        ("chela exec -i shed,other -- cat", 255, "one node"),
    ] {
        let ran = Finished::of(local_shell(&gateway, script)).await;
        assert!(ran.code == Some(code) && ran.stderr.contains(said), "{script}: {ran:?}");
    }
    let job = json!({ "command": ["cat"], "job": { "id": "a", "key": "k", "input": "stdin" } });
    let refused =
        gateway.operator().await.invoke(other.key.id(), "system.run", job).await.unwrap_err();
    assert!(refused.message.contains("no streams"), "{refused}");
}

#[tokio::test]
async fn an_approval_shows_input_and_one_without_does_not_cover_it() {
    let (gateway, _node) = start("ask").await;
    for (args, shown) in [
        (&["shed", "--", "cat"][..], "cat"),
        (&["-i", "shed", "--", "sh", "-c", "tr -d x | cat"], "[with stdin] sh"),
        (&["-i", "shed", "--", "cat"], "[with stdin] cat"),
    ] {
        let mut exec = gateway.install.spawn(&[&["exec"], args].concat());
        let request = pending(&gateway, "exec").await;
        assert!(gateway.install.run(&["pending"]).await.success().contains(shown));
        let id = request["id"].as_str().unwrap();
        gateway.install.run(&["approve", "--yes", "--always", id]).await.success();
        assert_eq!(exec.wait_for_exit().await.code(), Some(0));
    }
    let again = Finished::of(local_shell(&gateway, "echo x | chela exec -i shed -- cat")).await;
    assert_eq!((&*again.stdout, &*again.stderr), ("x\n", ""));
}
