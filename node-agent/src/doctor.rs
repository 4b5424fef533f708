//! Doctor
