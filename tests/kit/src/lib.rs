//! Starts the built chela in temporary homes and talks to it, for tests and benchmarks.
