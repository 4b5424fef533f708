//! Log lines on stderr: one line for each event, whatever text it holds.

use std::fmt::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::output::printable;

static ONLY_WARNINGS: AtomicBool = AtomicBool::new(false);

/// For a command that tells its own story.
pub fn keep_to_warnings() {
    ONLY_WARNINGS.store(std::env::var_os("CHELA_LOG").is_none(), Ordering::Relaxed);
}

pub fn start() {
    let level = std::env::var("CHELA_LOG").ok().and_then(|name| name.parse().ok());
    let log = Log {
        level: level.unwrap_or(LevelFilter::INFO),
        // The journal adds its own.
        with_time: std::env::var_os("JOURNAL_STREAM").is_none(),
    };
    let _ = tracing::subscriber::set_global_default(log);
}

struct Log {
    level: LevelFilter,
    with_time: bool,
}

impl Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Libraries log whole messages at their lower levels, secrets included.
        metadata.is_event()
            && metadata.target().starts_with("chela")
            && *metadata.level() <= self.level
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level)
    }

    fn event(&self, event: &Event<'_>) {
        if *event.metadata().level() > Level::WARN && ONLY_WARNINGS.load(Ordering::Relaxed) {
            return;
        }
        let mut line = Line(String::new());
        if self.with_time {
            let _ = write!(line.0, "{:.0} ", jiff::Timestamp::now());
        }
        line.0.push_str(match *event.metadata().level() {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            _ => "",
        });
        event.record(&mut line);
        note!("{}", printable(&line.0));
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

struct Line(String);

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let _ = match field.name() {
            "message" => write!(self.0, "{value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        };
    }
}
