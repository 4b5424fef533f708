//! The gateway's listings, put together from pages where it has those.

use chela_client::{CallError, Client};
use chela_protocol::error::ErrorShape;
use chela_protocol::methods::{
    DevicePairList, DevicePairListResult, Listing, MAX_PAGE_ROWS, NoParams, NodeInfo, NodeList,
    NodePairList, NodePairListResult, PageParams, Paged,
};

use crate::Session;

/// Enough for millions of nodes. It ends a listing whose cursor goes in a circle.
const MAX_PAGES: usize = 20_000;
/// The longest `named` that a gateway takes.
const MAX_NAMED_BYTES: usize = 256;

/// The rows that are needed. An answer may hold more.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wanted<'a> {
    All,
    /// Those with this name, or whose id starts with it.
    Named(&'a str),
    /// Of pairings, those that wait.
    Pending,
}

/// Hands each page to `take`, which gives back its `next` to go on.
pub(crate) async fn each_page<M: Listing>(
    client: &Client,
    wanted: Wanted<'_>,
    mut take: impl FnMut(M::Page) -> Option<String>,
) -> Result<(), CallError> {
    let named = if let Wanted::Named(word) = wanted { Some(word.trim()) } else { None };
    let named = named.filter(|it| (1..=MAX_NAMED_BYTES).contains(&it.len())).map(str::to_owned);
    let mut params = PageParams { limit: Some(MAX_PAGE_ROWS), after: None, named };
    for _ in 0..MAX_PAGES {
        params.after = take(client.call::<Paged<M>>(&params).await?);
        if params.after.is_none() {
            return Ok(());
        }
    }
    let message = format!("the gateway's {} goes on past {MAX_PAGES} pages; see its log", M::NAME);
    Err(ErrorShape::unavailable(message).into())
}

pub(crate) async fn nodes(
    session: &Session,
    wanted: Wanted<'_>,
) -> Result<Vec<NodeInfo>, CallError> {
    let (link, mut all) = (session.link(), Vec::new());
    if !link.hello.has_pages() {
        return Ok(link.client.call::<NodeList>(&NoParams {}).await?.nodes);
    }
    each_page::<NodeList>(&link.client, wanted, |page| {
        all.extend(page.nodes);
        page.next
    })
    .await?;
    Ok(all)
}

pub(crate) async fn device_pairings(
    session: &Session,
    wanted: Wanted<'_>,
) -> Result<DevicePairListResult, CallError> {
    let link = session.link();
    if !link.hello.has_pages() {
        return link.client.call::<DevicePairList>(&NoParams {}).await;
    }
    let mut all = DevicePairListResult { pending: Vec::new(), paired: Vec::new() };
    each_page::<DevicePairList>(&link.client, wanted, |page| {
        all.pending.extend(page.pending);
        all.paired.extend(page.paired);
        page.next.filter(|_| wanted != Wanted::Pending || all.paired.is_empty())
    })
    .await?;
    Ok(all)
}

pub(crate) async fn node_pairings(
    session: &Session,
    wanted: Wanted<'_>,
) -> Result<NodePairListResult, CallError> {
    let link = session.link();
    if !link.hello.has_pages() {
        return link.client.call::<NodePairList>(&NoParams {}).await;
    }
    let mut all = NodePairListResult { pending: Vec::new(), paired: Vec::new() };
    each_page::<NodePairList>(&link.client, wanted, |page| {
        all.pending.extend(page.pending);
        all.paired.extend(page.paired);
        page.next.filter(|_| wanted != Wanted::Pending || all.paired.is_empty())
    })
    .await?;
    Ok(all)
}
