//! Roles, scopes, and who may call a method or receive an event.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    #[default]
    Operator,
    Node,
}

impl Role {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Operator => "operator",
            Self::Node => "node",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

open_enum! {
    /// A right that an operator holds.
    Scope {
        Read = "operator.read",
        Write = "operator.write",
        Pairing = "operator.pairing",
        Approvals = "operator.approvals",
        Admin = "operator.admin",
    }
}

impl Scope {
    /// Every scope of the gateway core.
    pub const ALL: [Self; 5] =
        [Self::Admin, Self::Read, Self::Write, Self::Pairing, Self::Approvals];

    /// Whether any of `held` is this scope or includes it.
    pub fn is_covered_by(&self, held: &[Self]) -> bool {
        held.iter().any(|scope| {
            scope == self || *scope == Self::Admin || (*scope == Self::Write && *self == Self::Read)
        })
    }
}

/// Who may call a method, or receive an event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Access {
    /// Every connection.
    Anyone,
    /// Operators whose scopes cover this one.
    Operator(Scope),
    /// Connections in the node role, whatever scopes they claim.
    Node,
}

impl Access {
    pub fn permits(&self, role: Role, scopes: &[Scope]) -> bool {
        match self {
            Self::Anyone => true,
            Self::Operator(scope) => role == Role::Operator && scope.is_covered_by(scopes),
            Self::Node => role == Role::Node,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn write_includes_read_and_admin_includes_all() {
        assert!(Scope::Read.is_covered_by(&[Scope::Write]));
        assert!(!Scope::Write.is_covered_by(&[Scope::Read, Scope::Pairing]));
        assert!(!Scope::Pairing.is_covered_by(&[Scope::Write]));
        assert!(Scope::ALL.iter().all(|scope| scope.is_covered_by(&[Scope::Admin])));
    }

    #[test]
    fn scopes_give_a_node_no_operator_rights() {
        assert!(!Access::Operator(Scope::Read).permits(Role::Node, &Scope::ALL));
        assert!(!Access::Node.permits(Role::Operator, &Scope::ALL));
    }
}
