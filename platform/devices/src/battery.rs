//! The state of a machine's battery.

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Battery {
    /// From 0 to 1.
    pub level: f64,
    pub on_mains: bool,
}
