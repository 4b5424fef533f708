//! The token and the certificate that a gateway makes for itself. A cluster has one of each.
//!
//! NATS stores only their hashes. A gateway that lacks one asks those that run.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use async_nats::Subscriber;
use chela_host::files;
use chela_protocol::Secret;
use futures_util::StreamExt;

use super::error::{ClusterError, Patience};
use super::nats::Nats;
use super::snapshot;
use super::stream::Stream;
use crate::file_names::TOKEN;
use crate::pairing::hash;

/// Stands in the token's place, with its hash, once a gateway has been given another.
const RETIRED_TOKEN: &str = "retired-token";
/// Gateways that start together need a moment until the first can answer.
pub const PATIENCE: Duration = Duration::from_secs(20);
const ANSWER_PATIENCE: Duration = Duration::from_secs(2);

pub fn read(folder: &Path, name: &str) -> Result<Option<Secret>, ClusterError> {
    let text =
        chela_host::settings::read_text(&folder.join(name)).map_err(ClusterError::lasting)?;
    Ok(text.map(|text| Secret::new(text.trim())))
}

/// Another that lies there is kept under a name of its own.
pub fn install(folder: &Path, name: &str, secret: &Secret) -> Result<(), ClusterError> {
    let write = |name: &str, secret: &Secret| {
        let text = format!("{}\n", secret.expose());
        files::write_private(&folder.join(name), text.as_bytes()).map_err(ClusterError::lasting)
    };
    if let Some(earlier) = read(folder, name)?.filter(|it| it != secret) {
        write(&format!(".{name}.{:.8}", hash(&earlier)), &earlier)?;
    }
    write(name, secret)
}

/// For a gateway that was given its secrets. The cluster's own token must then never come back.
pub async fn retire_token(log: &Stream, given: &[Secret]) -> Result<(), ClusterError> {
    let (last, mut entry) = snapshot::latest(log).await?.ok_or(ClusterError::Overtaken)?;
    let secrets = &mut entry.body.secrets;
    let token = secrets.remove(TOKEN).unwrap_or_default();
    if secrets.contains_key(RETIRED_TOKEN) || given.iter().any(|it| hash(it) == token) {
        return Ok(());
    }
    secrets.insert(RETIRED_TOKEN.into(), token);
    snapshot::replace(log, last, entry).await
}

/// The token for a gateway that was given none: the cluster's, or one of its own if that is retired.
pub async fn token(log: &Stream, folder: &Path, own: &Secret) -> Result<Secret, ClusterError> {
    let latest = Patience::endless().persist(|| snapshot::latest(log)).await?;
    let Some(retired) = latest.and_then(|(_, mut entry)| entry.body.secrets.remove(RETIRED_TOKEN))
    else {
        return share(log, folder, TOKEN).await;
    };
    tracing::warn!(
        "the cluster's gateways are given their token, and this one was not; it takes only a token \
         of its own until you give it the same --token-file"
    );
    if hash(own) != retired {
        return Ok(own.clone());
    }
    let fresh = Secret::new(chela_host::random::token().map_err(ClusterError::lasting)?);
    install(folder, TOKEN, &fresh).map(|()| fresh)
}

/// Makes the file `name` in `folder` the cluster's: this one if it has none, and otherwise that one.
pub async fn share(log: &Stream, folder: &Path, name: &str) -> Result<Secret, ClusterError> {
    let own =
        read(folder, name)?.ok_or_else(|| ClusterError::lasting(format_args!("{name} is gone")))?;
    let offer = || async {
        let (last, mut entry) = snapshot::latest(log).await?.ok_or(ClusterError::Overtaken)?;
        if let Some(wanted) = entry.body.secrets.get(name) {
            return Ok(wanted.clone());
        }
        entry.body.secrets.insert(name.into(), hash(&own));
        snapshot::replace(log, last, entry).await.map(|()| hash(&own))
    };
    let wanted = Patience::endless().persist(offer).await?;
    if wanted == hash(&own) {
        return Ok(own);
    }
    let fetched = Patience::of(PATIENCE).persist(|| fetch(&log.nats, name, &wanted)).await;
    let secret = fetched.map_err(|error| {
        let path = folder.join(name);
        let flag = if name == TOKEN { "--token-file" } else { "--tls-cert" };
        ClusterError::Lasting(format!(
            "{error}; start one that has, copy the file from its home to {}, or give every gateway \
             the same {flag}",
            path.display()
        ))
    })?;
    install(folder, name, &secret).map(|()| secret)
}

pub async fn fetch(nats: &Nats, name: &str, wanted: &str) -> Result<Secret, ClusterError> {
    let request = nats.client.request(nats.subject("secret"), wanted.to_owned().into());
    let answer = tokio::time::timeout(ANSWER_PATIENCE, request).await.ok().and_then(Result::ok);
    let secret = answer.and_then(|it| Some(Secret::new(str::from_utf8(&it.payload).ok()?)));
    let nobody = || ClusterError::Passing(format!("no running gateway has the cluster's {name}"));
    secret.filter(|secret| hash(secret) == wanted).ok_or_else(nobody)
}

/// Whoever can ask could also write to the log, so it gains nothing.
pub async fn hand_out(nats: Nats, mut requests: Subscriber, secrets: Vec<Secret>) {
    let by_digest = BTreeMap::from_iter(secrets.into_iter().map(|it| (hash(&it).into_bytes(), it)));
    while let Some(request) = requests.next().await {
        if let Some((secret, reply)) = by_digest.get(&*request.payload).zip(request.reply) {
            let _ = nats.client.publish(reply, secret.expose().to_owned().into()).await;
        }
    }
}
