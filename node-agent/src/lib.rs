//! The node: connection life cycle, dispatch, run-once journal, audit log and config.
