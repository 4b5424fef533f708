//! Refusing a caller that lacks a scope.

use chela_protocol::access::Scope;
use chela_protocol::error::{DetailCode, ErrorCode, ErrorShape};

pub fn require_scopes(held: &[Scope], wanted: &[Scope]) -> Result<(), ErrorShape> {
    let missing = wanted.iter().find(|scope| !scope.is_covered_by(held));
    missing.map_or(Ok(()), |scope| Err(missing_scope(scope.clone())))
}

pub fn missing_scope(scope: Scope) -> ErrorShape {
    let mut error = ErrorShape::new(ErrorCode::Forbidden, format!("missing scope: {scope}"));
    let details = error.details_mut();
    // OpenClaw's clients recognise the error only with this list.
    details.other.insert("requiredScopes".into(), vec![scope.as_str()].into());
    details.missing_scope = Some(scope);
    error.because(DetailCode::MissingScope)
}
