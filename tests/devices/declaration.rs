//! What a node claims, what it says about its machine, and what it needs in order to start.

use chela_testkit::json;

use crate::rigs::Session;

#[tokio::test]
async fn only_what_the_owner_enabled_is_declared() {
    let session = Session::new().await;
    let node = session.node("screen,location", "[location]\nlat = 0\nlon = 0\n").await;
    let declared = serde_json::to_value(node.operator.node(&node.id).await.unwrap()).unwrap();
    let can_capture = cfg!(feature = "capture");
    let permissions = json!({
        "camera": false, "microphone": false, "location": true, "screenRecording": can_capture,
    });
    assert_eq!(declared["permissions"], permissions);
    let declares = |command| declared["commands"].as_array().unwrap().contains(&json!(command));
    assert!(declares("location.get") && !declares("camera.snap") && !declares("camera.list"));
    assert_eq!([declares("screen.record"), declares("screen.snapshot")], [can_capture; 2]);
}

#[tokio::test]
async fn the_machine_is_described_as_the_system_s_own_tools_do() {
    let session = Session::new().await;
    let node = session.node("location", "[location]\nlat = 0\nlon = 0\n").await;
    let info = node.invoke("device.info", json!({})).await.unwrap();
    assert_eq!(info["kernelVersion"], session.run(&["uname", "-r"]).await.trim());
    assert_eq!(info["deviceName"], session.run(&["uname", "-n"]).await.trim());

    let status = node.invoke("device.status", json!({})).await.unwrap();
    let kibibytes = session.run(&["awk", "/MemTotal/ { print $2 }", "/proc/meminfo"]).await;
    assert_eq!(status["memory"]["totalBytes"], kibibytes.trim().parse::<u64>().unwrap() * 1024);
    let disk = session.run(&["df", "--block-size=1", "--output=size", "."]).await;
    assert_eq!(
        status["storage"]["totalBytes"].to_string(),
        disk.split_whitespace().last().unwrap()
    );
}

#[tokio::test]
async fn the_program_loads_no_library_beyond_the_c_runtime() {
    let install = chela_testkit::chela!();
    let mut readelf = install.tool("readelf");
    readelf.arg("--dynamic").arg(install.program());
    let entries = chela_testkit::Finished::of(readelf).await.success();
    let needed = entries.lines().filter(|line| line.contains("(NEEDED)"));
    let needed: Vec<_> = needed.filter_map(|line| line.split(['[', ']']).nth(1)).collect();
    let runtime = ["libc.", "libm.", "libgcc_s.", "libdl.", "libpthread.", "librt.", "ld-linux"];
    let is_runtime = |library: &&str| runtime.iter().any(|name| library.starts_with(name));
    assert!(!needed.is_empty() && needed.iter().all(is_runtime), "{needed:?}");
}
