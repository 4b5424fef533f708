//! `gateway backup` and `gateway restore`.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use chela_protocol::identity::DeviceKey;
use chela_testkit::{Finished, Gateway, Install, Value, chela, json};
use sha2::{Digest, Sha256};

use crate::peer::*;

/// Of the database in store-v2.sql, with a token, a certificate, settings and a second database.
const FIXTURE: &[u8] = include_bytes!("fixtures/backup-v1.tar.gz");

type Files = Vec<(String, Vec<u8>)>;

async fn restore(install: &Install, backup: &[u8]) -> Finished {
    std::fs::write(install.scratch().join("backup"), backup).unwrap();
    install.run(&["gateway", "restore", "backup"]).await
}

/// All that is in `folder`, and below it.
fn contents(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut all = BTreeMap::new();
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        all.extend(if path.is_dir() { contents(&path) } else { BTreeMap::new() });
        all.insert(path.display().to_string(), std::fs::read(&path).unwrap_or_default());
    }
    all
}

#[track_caller]
fn assert_private(_path: &Path) {
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&_path.metadata().unwrap()) & 0o077, 0);
}

#[tokio::test]
async fn a_node_returns_to_a_restored_gateway_with_no_new_pairing() {
    let old = chela!().with_file("config.toml", "display_name = 'x'\n[gateway]\ntls = true\n");
    let mut gateway = old.spawn(&["gateway", "--port", "0"]);
    let listening = gateway.wait_for_line("listening on").await;
    let port = listening.rsplit(':').next().unwrap();
    let code = old.run(&["invite", "--json"]).await.json()["setupCode"].take();
    let device = chela!();
    device.run(&["pair", text(&code), "--display-name", "shed", "--exec", "full"]).await.success();
    let node = device.spawn(&["run"]);
    node.wait_for_line("connected to").await;
    old.write("gateway/notes.txt", "mine");

    let said = old.run(&["gateway", "backup", "saved"]).await;
    assert!(said.stderr.contains("does not hold") && said.stderr.contains("notes.txt"), "{said:?}");
    said.success();
    assert_private(&old.scratch().join("saved"));
    assert_eq!(contents(&old.scratch()).len(), 1);
    gateway.kill();

    let new = chela!();
    let said = restore(&new, &std::fs::read(old.scratch().join("saved")).unwrap()).await;
    assert!(said.stderr.contains("Paired nodes: 1."), "{said:?}");
    contents(&new.home()).keys().for_each(|path| assert_private(path.as_ref()));
    assert_eq!(new.read("gateway/token"), old.read("gateway/token"));
    assert_eq!(new.read("config.toml"), "[gateway]\ntls = true\n");
    let _gateway = new.spawn(&["gateway", "--port", port]);
    node.wait_for_nth_line("connected to", 2).await;
    assert_eq!(new.run(&["exec", "shed", "--", "echo", "back"]).await.success(), "back\n");
}

#[tokio::test]
async fn a_database_that_is_being_written_is_saved_whole_even_through_a_pipe() {
    let gateway = single_gateway("").await;
    let ledger =
        rusqlite::Connection::open(gateway.install.home().join("gateway/ledger.sqlite")).unwrap();
    let schema = "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
        CREATE TABLE plus (n, filler); CREATE TABLE minus (n, filler);";
    let step = "BEGIN; INSERT INTO plus VALUES (1, zeroblob(500));
        INSERT INTO minus VALUES (1, zeroblob(500)); COMMIT;";
    ledger.execute_batch(&[schema, step].concat()).unwrap();
    let is_done = Arc::new(AtomicBool::new(false));
    let writer = std::thread::spawn({
        let is_done = is_done.clone();
        move || {
            for _ in (0..20_000).take_while(|_| !is_done.load(Relaxed)) {
                ledger.execute_batch(step).unwrap();
            }
        }
    });
    let (new, mut pipe) = (chela!(), gateway.install.tool("sh"));
    pipe.args(["-c", r#""$0" gateway backup - | "$0" gateway --home "$1" restore -"#]);
    pipe.arg(new.program()).arg(new.home().join("not/yet"));
    let piped = Finished::of(pipe).await;
    is_done.store(true, Relaxed);
    writer.join().unwrap();
    assert!(piped.stderr.contains("does not hold the shared secret"), "{piped:?}");
    piped.success();

    let copy =
        rusqlite::Connection::open(new.home().join("not/yet/gateway/ledger.sqlite")).unwrap();
    let count = |table| {
        copy.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get::<_, i64>(0))
    };
    assert!(count("plus").unwrap() > 0 && count("plus") == count("minus"));
}

#[tokio::test]
async fn a_backup_of_format_1_opens() {
    let install = chela!();
    restore(&install, FIXTURE).await.success();
    assert_eq!(install.read("gateway/token"), "fixture-shared-token\n");
    assert!(install.read("gateway/tls.pem").contains("PRIVATE KEY"));
    assert!(install.read("config.toml").contains("camera.snap"));
    assert!(install.home().join("gateway/other.sqlite").exists());
    let gateway = Gateway::start_as_given(install, &[]).await;
    let mut device = Caller::node(&["system.which"]).token("fixture-device-token");
    device.key = Some(DeviceKey::from_seed(&[1; 32]));
    device.remote().connect(&gateway).await;
}

#[tokio::test]
async fn neither_command_replaces_what_is_not_its_own() {
    let install = chela!().with_file("config.toml", "display_name = 'mine'\n");
    let backup = async |file| install.run(&["gateway", "backup", file]).await;
    assert!(backup("saved").await.failure().contains("no gateway has run"));
    assert!(contents(&install.scratch()).is_empty());

    let said = restore(&install, FIXTURE).await;
    assert!(said.stderr.contains("was left as it is") && said.stderr.contains("camera.snap"));
    assert_eq!(install.read("config.toml"), "display_name = 'mine'\n");
    let before = contents(&install.home());
    assert!(restore(&install, FIXTURE).await.failure().contains("already holds"));
    assert_eq!(contents(&install.home()), before);

    std::fs::write(install.scratch().join("thesis"), "years of work").unwrap();
    assert!(backup("thesis").await.failure().contains("is not a backup"));
    assert!(backup(".").await.failure().contains("not a plain file"));
    backup("backup").await.success();
    let good = contents(&install.scratch());
    install.write("gateway/other.sqlite", "rubbish ".repeat(1000));
    assert!(backup("backup").await.failure().contains("other.sqlite"));
    assert_eq!(contents(&install.scratch()), good);
}

fn members() -> Files {
    let mut tar = tar::Archive::new(flate2::read::GzDecoder::new(FIXTURE));
    let read = |entry: std::io::Result<tar::Entry<_>>| {
        let (mut entry, mut content) = (entry.unwrap(), Vec::new());
        entry.read_to_end(&mut content).unwrap();
        (entry.path().unwrap().display().to_string(), content)
    };
    tar.entries().unwrap().skip(1).map(read).collect()
}

fn manifest(files: &Files) -> Value {
    let list = |(name, content): &(String, Vec<u8>)| {
        let hash = String::from_iter(Sha256::digest(content).iter().map(|it| format!("{it:02x}")));
        json!({ "name": name, "size": content.len(), "sha256": hash })
    };
    let files = Vec::from_iter(files.iter().map(list));
    json!({ "format": "chela-gateway-backup", "version": 1, "createdAtMs": 0, "files": files })
}

/// An empty member becomes a link.
fn packed(manifest: &Value, files: &Files) -> Vec<u8> {
    let gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut tar = tar::Builder::new(gzip);
    for (name, content) in
        [&("manifest.json".into(), manifest.to_string().into())].into_iter().chain(files)
    {
        let mut header = tar::Header::new_ustar();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_size(content.len() as u64);
        if content.is_empty() {
            header.set_entry_type(tar::EntryType::Symlink);
            header.set_link_name("../../scratch/backup").unwrap();
        }
        header.set_cksum();
        tar.append(&header, content.as_slice()).unwrap();
    }
    tar.into_inner().unwrap().finish().unwrap()
}

fn with(name: &str, content: impl Into<Vec<u8>>) -> Files {
    let mut files = members();
    files.retain(|(other, _)| other != name);
    files.push((name.into(), content.into()));
    files
}

fn database_after(sql: &str) -> Files {
    let file = tempfile::NamedTempFile::new().unwrap();
    let script = ["PRAGMA synchronous = OFF;", include_str!("fixtures/store-v2.sql"), sql].concat();
    rusqlite::Connection::open(file.path()).unwrap().execute_batch(&script).unwrap();
    with("gateway.sqlite", std::fs::read(file.path()).unwrap())
}

#[tokio::test]
async fn a_damaged_or_hostile_archive_changes_nothing() {
    let listed = |files: Files| packed(&manifest(&files), &files);
    let (good, install) = (manifest(&members()), chela!());
    let claiming = |changes| packed(&merged(&good, changes), &members());
    let flipped = |at: usize| [&FIXTURE[..at], &[!FIXTURE[at]], &FIXTURE[at + 1..]].concat();
    let huge = json!([{ "name": "gateway.sqlite", "size": u64::MAX, "sha256": "" }]);
    let outside = install.home().join("out.sqlite").display().to_string();
    let trigger = "CREATE TRIGGER t AFTER INSERT ON records BEGIN DELETE FROM records; END;";
    let cases = [
        (Vec::new(), "not a file that"),
        (b"SQLite format 3\0".to_vec(), "not a file that"),
        (FIXTURE[..FIXTURE.len() / 2].to_vec(), "damaged"),
        (FIXTURE[..FIXTURE.len() - 1].to_vec(), "damaged"),
        (flipped(FIXTURE.len() / 2), "nothing was changed"),
        (flipped(FIXTURE.len() - 6), "damaged"),
        ([FIXTURE, FIXTURE].concat(), "more than its manifest"),
        (claiming(json!({ "version": 2, "files": 7 })), "upgrade chela"),
        (claiming(json!({ "files": huge })), "4 GiB"),
        (packed(&good, &with("extra.sqlite", "x")), "more than its manifest"),
        (packed(&manifest(&with("token", "a")), &with("token", "b")), "hash"),
        (listed(with("../out.sqlite", "x")), "no file of a gateway"),
        (listed(with(&outside, "x")), "no file of a gateway"),
        (listed(with("address.json", "{}")), "no file of a gateway"),
        (listed(with("gateway.sqlite-wal", "x")), "no file of a gateway"),
        (listed(with("token", "")), "token is not as"),
        (listed([members(), members()].concat()), "twice"),
        (listed(vec![("token".into(), b"x".into())]), "no database"),
        (listed(with("other.sqlite", "rubbish ".repeat(1000))), "other.sqlite"),
        (listed(with("tls.pem", "rubbish")), "tls.pem"),
        (listed(with("settings.toml", "[gateway]\n[mcp.x]\ncommand = 'sh'")), "settings"),
        (listed(database_after("PRAGMA user_version = 99;")), "upgrade chela"),
        (listed(database_after("UPDATE records SET body = '[]';")), "records"),
        (listed(database_after(trigger)), "trigger"),
    ];
    for (number, (backup, says)) in cases.iter().enumerate() {
        let error = restore(&install, backup).await.failure();
        assert!(error.contains(says) && error.contains("nothing was changed"), "{number}: {error}");
        assert_eq!(contents(&install.home()), BTreeMap::new(), "{number}");
        assert_eq!(contents(&install.scratch()).len(), 1, "{number}");
    }
    restore(&install, &listed(members())).await.success();
}
