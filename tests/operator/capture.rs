//! The operator's side of a capture. The devices have their own tests, so a test plays the node.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chela_testkit::{Gateway, Value, chela, json};

use crate::rig::{Claim, Terminal, words};

const COMMANDS: [&str; 5] =
    ["camera.snap", "camera.clip", "screen.snapshot", "screen.record", "location.get"];
const JPEG: &[u8] = b"\xFF\xD8\xFF\xD9";
const PNG: &[u8] = b"\x89PNG\r\n";
const MP4: &[u8] = b"\0\0\0\x18ftypisom";

fn media(bytes: &[u8]) -> Value {
    json!({ "format": "../../sh", "base64": STANDARD.encode(bytes), "width": 4 })
}

fn files(gateway: &Gateway) -> usize {
    std::fs::read_dir(gateway.install.scratch()).unwrap().count()
}

#[tokio::test]
async fn each_command_sends_its_flags_and_prints_the_path_of_its_file() {
    let gateway = Gateway::start(chela!()).await;
    let mut node = Claim::new("../Shed", &COMMANDS).join(&gateway).await;
    let cases = [
        (
            "snap ../shed --facing back --max-width 640 --quality 0.5 --delay 0",
            JPEG,
            json!({ "facing": "back", "maxWidth": 640.0, "quality": 0.5, "delayMs": 0.0, "format": "jpg" }),
            ("Shed-snap-", ".jpg"),
        ),
        (
            "clip ../shed -d 1.5s --audio --device cam1 -o .",
            MP4,
            json!({ "durationMs": 1500.0, "includeAudio": true, "deviceId": "cam1", "format": "mp4" }),
            ("Shed-clip-", ".mp4"),
        ),
        (
            "screenshot ../shed --screen 1 -o desk.png",
            PNG,
            json!({ "screenIndex": 1.0, "format": "png" }),
            ("desk", ".png"),
        ),
        (
            "record ../shed --duration 2 --fps 5",
            MP4,
            json!({ "durationMs": 2000.0, "fps": 5.0, "screenIndex": 0.0, "includeAudio": false, "format": "mp4" }),
            ("Shed-record-", ".mp4"),
        ),
    ];
    for ((line, bytes, params, (start, end)), command) in cases.into_iter().zip(COMMANDS) {
        let args = words(line);
        let (ran, asked) = tokio::join!(gateway.install.run(&args), node.answer(media(bytes)));
        assert_eq!(asked, (command.into(), params));
        let path = std::path::PathBuf::from(ran.success().trim_end());
        assert_eq!(std::fs::read(&path).unwrap(), bytes);
        assert_eq!(path.parent().unwrap(), gateway.install.scratch().canonicalize().unwrap());
        let name = path.file_name().unwrap().to_str().unwrap();
        assert!(name.starts_with(start) && name.ends_with(end), "{name}");
    }
    assert_eq!(files(&gateway), 4);
}

#[tokio::test]
async fn a_failed_capture_leaves_the_old_file_alone() {
    let gateway = Gateway::start(chela!()).await;
    let mut node = Claim::new("shed", &COMMANDS).join(&gateway).await;
    let path = gateway.install.scratch().join("door.jpg");
    std::fs::write(&path, "old").unwrap();
    let args = words("snap shed -o door.jpg --json");
    let (ran, _) = tokio::join!(gateway.install.run(&args), node.answer(media(b"#!/bin/sh")));
    assert!(ran.failure().contains("not a JPEG"));
    assert_eq!((std::fs::read(&path).unwrap(), files(&gateway)), (b"old".into(), 1));

    let (ran, _) = tokio::join!(gateway.install.run(&args), node.answer(media(JPEG)));
    assert_eq!((&ran.json()["bytes"], &ran.json()["width"]), (&json!(4), &json!(4)));
    assert_eq!(std::fs::read(&path).unwrap(), JPEG);

    // Nothing answers here: the path is refused before the node is asked.
    let error = gateway.install.run(&words("snap shed -o missing/a.jpg")).await.failure();
    assert!(error.contains("missing/a.jpg") && error.contains("--output"), "{error}");
}

#[tokio::test]
async fn a_terminal_shows_progress() {
    let gateway = Gateway::start(chela!()).await;
    let mut node = Claim::new("shed", &COMMANDS).join(&gateway).await;
    let mut terminal = Terminal::run(&gateway.install, "record shed");
    terminal.shows("screen.record on shed [").await;
    node.answer(media(MP4)).await;
    assert_eq!(terminal.exit_code().await, Some(0));
}

#[tokio::test]
async fn a_command_that_does_not_get_through_names_the_setting() {
    let gateway = Gateway::start_with(chela!(), &[]).await;
    let _node = Claim::new("shed", &["camera.snap", "system.run"]).join(&gateway).await;
    let blocked = gateway.install.run(&words("snap shed")).await.failure();
    assert!(blocked.contains("--allow-commands camera.snap"), "{blocked}");
    let undeclared = gateway.install.run(&words("locate shed")).await.failure();
    assert!(undeclared.contains("--enable location"), "{undeclared}");
    assert_eq!(files(&gateway), 0);
}

#[tokio::test]
async fn a_location_starts_with_coordinates_that_a_map_takes() {
    let gateway = Gateway::start(chela!()).await;
    let mut node = Claim::new("shed", &COMMANDS).join(&gateway).await;
    let fix = json!({ "lat": -33.8568, "lon": 151.2153, "accuracyMeters": 12.4, "source": "gps" });
    let args = words("locate shed --accuracy coarse --max-age 1m");
    let (ran, (_, params)) = tokio::join!(gateway.install.run(&args), node.answer(fix.clone()));
    assert_eq!(ran.success(), "-33.856800, 151.215300  within 12 m  source gps\n");
    assert!(params["desiredAccuracy"] == "coarse" && params["maxAgeMs"] == 60_000.0, "{params}");
    let args = words("locate shed --json");
    assert_eq!(tokio::join!(gateway.install.run(&args), node.answer(fix.clone())).0.json(), fix);
}
