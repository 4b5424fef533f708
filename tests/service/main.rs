//! `chela service`, as far as it can be tested without installing anything on this machine.
//! tests/vm/service installs for real, under systemd in a guest.

#![cfg(test)]
#![cfg(unix)]

mod printing;

use chela_testkit::Install;

fn chela() -> Install {
    chela_testkit::chela!()
}

/// No systemctl can be found, so this is safe on a machine that does run systemd.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn without_systemd_each_action_points_to_chela_run_and_writes_nothing() {
    let chela = chela();
    let chela = chela.clone().with_env("PATH", chela.scratch());
    for action in ["install", "uninstall", "start", "stop", "restart", "status", "logs"] {
        let error = chela.run(&["service", action]).await.failure();
        assert!(
            error.contains("systemd is not running") && error.contains("`chela run`"),
            "{error}"
        );
    }
    let error = chela.run(&["service", "install", "--gateway"]).await.failure();
    assert!(error.contains("`chela gateway`"), "{error}");
    for folder in [chela.home(), chela.scratch()] {
        assert_eq!(folder.read_dir().unwrap().count(), 0);
    }
}

#[tokio::test]
async fn each_command_has_a_man_page() {
    let chela = chela();
    chela.run(&["man-pages", "man"]).await.success();
    let page = |name: &str| std::fs::read_to_string(chela.scratch().join("man").join(name));
    assert!(page("chela.1").unwrap().contains(r"chela\-service(1)"));
    assert!(page("chela-service-uninstall.1").unwrap().contains(r"\-\-purge"));
    assert!(page("chela-man-pages.1").is_err());
}
