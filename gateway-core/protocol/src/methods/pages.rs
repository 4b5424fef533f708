//! chela's addition: the listings that grow with the fleet, a page at a time.
//!
//! Other gateways refuse these params. See [`crate::connect::HelloOk::has_pages`].

use std::collections::BTreeMap;
use std::marker::PhantomData;

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{
    DevicePairList, DeviceRequest, Method, NodeInfo, NodeList, NodePairList, NodeRequest,
    PairedDevice, PairedNode, PresenceEntry, SystemPresence,
};
use crate::RawJson;
use crate::access::Access;

/// The most rows in a page, whatever `limit` says.
pub const MAX_PAGE_ROWS: u32 = 1000;

/// A method that answers with a page when it is given any of [`PageParams`].
pub trait Listing: Method {
    type Page: Serialize + DeserializeOwned + JsonSchema + Send + Sync;
}

impl Listing for SystemPresence {
    type Page = PresencePage;
}

impl Listing for NodeList {
    type Page = NodePage;
}

impl Listing for DevicePairList {
    type Page = DevicePairPage;
}

impl Listing for NodePairList {
    type Page = NodePairPage;
}

/// The method `M`, for a caller that sets at least one of the params.
#[derive(Debug)]
pub struct Paged<M>(PhantomData<M>);

impl<M: Listing> Method for Paged<M> {
    const NAME: &'static str = M::NAME;
    const ACCESS: Access = M::ACCESS;
    type Params = PageParams;
    type Result = M::Page;
}

/// The method `M` as a gateway serves it: with `M::Result` for empty params, and else with a page.
#[derive(Debug)]
pub struct WholeOrPaged<M>(PhantomData<M>);

impl<M: Listing> Method for WholeOrPaged<M> {
    const NAME: &'static str = M::NAME;
    const ACCESS: Access = M::ACCESS;
    type Params = PageParams;
    type Result = RawJson;
}

wire! {
    /// chela's addition. With any of these, the answer is a page.
    #[derive(Default, PartialEq)]
    closed struct PageParams {
        /// The most rows, from 1. A page may have fewer, or none, and still have `next`.
        limit?: u32,
        /// The `next` of the page before.
        after?: String,
        /// Only the rows whose id starts with this, or whose name is this, in any case.
        named?: String,
    }

    open struct NodePage {
        ts: u64,
        nodes: Vec<NodeInfo>,
        /// Absent from the last page.
        next?: String,
    }

    /// All that is pending comes before the first that is paired.
    open struct DevicePairPage {
        pending: Vec<DeviceRequest>,
        paired: Vec<PairedDevice>,
        /// Absent from the last page.
        next?: String,
    }

    /// All that is pending comes before the first that is paired.
    open struct NodePairPage {
        pending: Vec<NodeRequest>,
        paired: Vec<PairedNode>,
        /// Absent from the last page.
        next?: String,
    }

    open struct PresencePage {
        /// By key, which is the device's id where there is a device.
        rows: BTreeMap<String, PresenceEntry>,
        /// Absent from the last page.
        next?: String,
    }
}
