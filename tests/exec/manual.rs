//! The manual's policy examples, run as they stand.

use chela_testkit::{Finished, Install, chela};

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

async fn typed(install: &Install, line: &str) -> Finished {
    let mut shell = install.tool("sh");
    shell.arg("-c").arg(format!("chela() {{ \"$0\" \"$@\"; }}; {line}")).arg(install.program());
    Finished::of(shell).await
}

#[tokio::test]
async fn each_line_of_the_guide_gives_its_verdict_and_no_warning() {
    let install = chela!();
    install.run(&["identity"]).await.success();
    let mut verdicts = 0;
    let guide = blocks(include_str!("../../docs/guides/policy.md"), "sh");
    for line in guide.iter().flat_map(|block| block.lines()).filter(|line| !line.is_empty()) {
        let finished = typed(&install, line).await;
        assert!(!finished.stderr.contains("warning"), "{line}: {finished:?}");
        if let Some((_, comment)) = line.split_once("  # ") {
            let verdict = comment.split(':').next();
            assert_eq!(finished.stdout.split(':').next(), verdict, "{line}: {finished:?}");
            verdicts += 1;
        } else {
            finished.success();
        }
    }
    assert!(verdicts >= 10, "only {verdicts} verdicts were found");
}

#[tokio::test]
async fn the_sample_policy_file_loads_and_its_rule_holds() {
    let sample = blocks(include_str!("../../docs/reference/policy.md"), "toml")[0];
    let install = chela!().with_file("policy.toml", sample);
    let shown = install.run(&["policy", "show", "--json"]).await.json();
    assert_eq!(shown["sandbox"]["write"][0], "~/work");
    install.write("policy.toml", sample.split("[sandbox]").next().unwrap());
    let checked = typed(&install, "chela policy check -- sh -c 'sudo shutdown now'").await;
    assert!(checked.stdout.contains("switch it on again"), "{checked:?}");
}

#[tokio::test]
async fn an_entry_that_amounts_to_a_shell_is_named_when_added_and_when_shown() {
    let install = chela!();
    for line in ["chela policy allow git --args '^(status|log)( |$)'", "chela policy show"] {
        let finished = typed(&install, line).await;
        assert!(finished.stderr.contains("`git` amounts to a shell"), "{finished:?}");
    }
}
