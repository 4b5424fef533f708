//! A gateway's token or password.

use chela_protocol::Secret;
use chela_protocol::connect::ConnectAuth;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum SharedSecret {
    Token(Secret),
    Password(Secret),
}

impl SharedSecret {
    pub fn auth(&self) -> ConnectAuth {
        match self.clone() {
            Self::Token(token) => ConnectAuth { token: Some(token), ..Default::default() },
            Self::Password(password) => {
                ConnectAuth { password: Some(password), ..Default::default() }
            }
        }
    }
}
