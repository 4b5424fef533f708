//! The checks on a client's first frame that need no state.

use chela_protocol::access::{Role, Scope};
use chela_protocol::connect::ConnectParams;
use chela_protocol::error::{DetailCode, ErrorShape};
use chela_protocol::frame::{self, Request};
use chela_protocol::methods::CONNECT;
use chela_protocol::{MAX_PROTOCOL, MIN_PROTOCOL, identity};

use super::Peer;
use crate::answers::UNREADABLE_ID;
use crate::json::Extent;
use crate::limits;
use crate::pairing::{Profile, Surface};

/// A well-formed `connect` whose device proof, if it has one, holds.
pub struct Greeting {
    pub protocol: u32,
    pub params: ConnectParams,
    pub peer: Peer,
    pub profile: Profile,
    /// Sorted. A node has none, whatever it asks for.
    pub scopes: Vec<Scope>,
}

impl Greeting {
    /// Also returns the id to answer under.
    pub fn read(
        text: &str,
        nonce: &str,
        peer: Peer,
        now_ms: u64,
    ) -> (String, Result<Self, ErrorShape>) {
        let not_connect = |cause: &str| {
            let message = format!("invalid handshake: first request must be connect{cause}");
            Err(ErrorShape::invalid_request(message))
        };
        let request = match Request::parse(text) {
            Ok(Some(request)) if request.id.len() <= limits::NAME_BYTES => request,
            Ok(_) => return (UNREADABLE_ID.into(), not_connect("")),
            Err(error) => {
                let cause = format!("; {error}");
                return (UNREADABLE_ID.into(), not_connect(limits::clipped(&cause, 400)));
            }
        };
        if request.method != CONNECT {
            return (request.id, not_connect(""));
        }
        let greeting = Extent::of(text).check().and_then(|()| {
            let params = frame::decode(request.params.map(|raw| raw.get())).map_err(|error| {
                ErrorShape::invalid_request(format!("invalid connect params: {error}"))
            })?;
            Self::check(params, nonce, peer, now_ms)
        });
        (request.id, greeting)
    }

    fn check(
        params: ConnectParams,
        nonce: &str,
        peer: Peer,
        now_ms: u64,
    ) -> Result<Self, ErrorShape> {
        let protocol = params.max_protocol.min(MAX_PROTOCOL);
        if protocol < params.min_protocol.max(MIN_PROTOCOL) {
            let mut error = ErrorShape::invalid_request(format!(
                "protocol mismatch: the client speaks {} to {}, and the gateway {MIN_PROTOCOL} to \
                 {MAX_PROTOCOL}; upgrade the older one",
                params.min_protocol, params.max_protocol
            ));
            error.details_mut().expected_protocol = Some(MAX_PROTOCOL);
            return Err(error.because(DetailCode::ProtocolMismatch));
        }
        check_sizes(&params)?;
        if let Some(proof) = &params.device {
            identity::verify(proof, &params, nonce, now_ms).map_err(|error| {
                ErrorShape::invalid_request(error.to_string()).because(error.code())
            })?;
        }
        let mut scopes = if params.role == Role::Node { Vec::new() } else { params.scopes.clone() };
        scopes.sort();
        scopes.dedup();
        let client = &params.client;
        let text = |text: Option<&String>| text.filter(|text| !text.trim().is_empty()).cloned();
        let profile = Profile {
            display_name: text(client.display_name.as_ref()),
            platform: text(Some(&client.platform)),
            version: text(Some(&client.version)),
            device_family: text(client.device_family.as_ref()),
            client_id: text(Some(&client.id)),
            client_mode: text(Some(&client.mode)),
            remote_ip: Some(peer.address.to_string()),
        };
        Ok(Self { protocol, params, peer, profile, scopes })
    }

    pub fn device_id(&self) -> Option<&str> {
        self.params.device.as_ref().map(|proof| proof.id.as_str())
    }

    pub fn declared(&self) -> Surface {
        Surface {
            caps: self.params.caps.iter().cloned().collect(),
            commands: self.params.commands.iter().cloned().collect(),
            permissions: self.params.permissions.clone(),
        }
    }
}

/// These are stored, and repeated in every listing.
fn check_sizes(params: &ConnectParams) -> Result<(), ErrorShape> {
    let client = &params.client;
    let texts = [
        ("client.id", Some(&client.id)),
        ("client.version", Some(&client.version)),
        ("client.platform", Some(&client.platform)),
        ("client.mode", Some(&client.mode)),
        ("client.displayName", client.display_name.as_ref()),
        ("client.deviceFamily", client.device_family.as_ref()),
        ("client.instanceId", client.instance_id.as_ref()),
    ];
    for (field, text) in texts {
        text.filter(|text| !text.is_empty())
            .map_or(Ok(()), |text| limits::check_name(field, text))?;
    }
    limits::check_scopes(&params.scopes)?;
    check_list("caps", params.caps.iter().map(String::as_str))?;
    check_list("commands", params.commands.iter().map(String::as_str))?;
    check_list("permissions", params.permissions.keys().map(String::as_str))
}

fn check_list<'a>(
    field: &str,
    mut names: impl ExactSizeIterator<Item = &'a str>,
) -> Result<(), ErrorShape> {
    if names.len() > limits::CLAIMS {
        let message = format!("`{field}` has more than {} entries", limits::CLAIMS);
        return Err(limits::exceeded("claims", message));
    }
    names.try_for_each(|name| limits::check_name(field, name))
}
