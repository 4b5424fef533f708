//! The node: connection life cycle, dispatch, run-once journal, audit log and config.

pub mod audit;
mod config;
mod dispatch;
pub mod doctor;
mod error;
mod failure;
mod first_pairing;
mod gateway;
pub mod import;
mod link;
mod node;
mod offers;
mod redial_signal;
pub mod status;
mod store;
mod syncer;
mod tenancy;

pub use config::{Config, ConfigError, JournalSettings};
pub use error::NodeError;
pub use link::enrolment::{Enrolment, EnrolmentError};
pub use link::login::{Login, LoginError};
pub use link::new_login::{LoggedIn, NewLogin, NewLoginError};
pub use node::{Node, Paired};
pub use store::{StoreError, identity};
