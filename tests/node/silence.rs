use std::time::Duration;

use chela_testkit::chela;
use rustix::process::Signal;

use crate::scripted::{RARE_TICKS, Scripted, Visit};
use crate::shell;

/// Asks for results that are together far larger than the sockets' buffers.
async fn ask_for_bulk(link: &mut Visit, results: usize) {
    for number in 0..results {
        let id = number.to_string();
        link.invoke(&id, &id, "system.run", shell("yes 0123456789 | head -c 90000")).await;
    }
}

#[tokio::test]
async fn a_silent_link_is_closed_with_4000_and_redialled() {
    use futures_util::StreamExt;
    use tokio_tungstenite::tungstenite::Message;

    let (gateway, install) = (Scripted::start().await, chela!());
    let node = gateway.node(&install);
    let mut silent = gateway.admit(Duration::from_millis(300)).await;
    gateway.visit().await;
    assert!(node.wait_for_line("lost the link").await.contains("went silent"));
    let close = loop {
        if let Message::Close(close) = silent.socket.next().await.unwrap().unwrap() {
            break close.unwrap();
        }
    };
    assert_eq!(u16::from(close.code), 4000);
}

#[tokio::test]
async fn a_peer_that_stops_reading_a_large_result_is_redialled() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let node = gateway.node(&install);
    let mut deaf = gateway.admit(Duration::from_secs(1)).await;
    ask_for_bulk(&mut deaf, 8).await;
    gateway.visit().await;
    assert!(node.wait_for_line("lost the link").await.contains("went silent"));
}

#[tokio::test]
async fn a_slow_but_moving_upload_is_not_cut() {
    const TICK: Duration = Duration::from_millis(1500);
    const RESULTS: u32 = 12;
    let (gateway, install) = (Scripted::start().await, chela!());
    let _node = gateway.node(&install);
    let mut link = gateway.admit(TICK).await;
    ask_for_bulk(&mut link, RESULTS as usize).await;
    // Nothing is sent for four ticks. Reading slowly is the only sign of life.
    let mut pace = tokio::time::interval(4 * TICK / RESULTS);
    for _ in 0..RESULTS {
        pace.tick().await;
        assert_eq!(link.result().await["ok"], true);
    }
}

#[tokio::test]
async fn after_a_sleep_a_dead_link_is_dropped_without_waiting_for_ticks() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let node = gateway.node(&install);
    let _dead = gateway.admit(RARE_TICKS).await;
    node.wait_for_line("connected to").await;
    node.signal(Signal::STOP);
    node.signal(Signal::CONT);
    gateway.visit().await;
    assert!(node.wait_for_line("lost the link").await.contains("went silent"));
}
