//! The records in the order of their keys, from a given key on.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::{Device, Registry, WaitingDevice, WaitingNode};

impl Registry {
    pub fn devices_after(&self, id: &str) -> impl Iterator<Item = (&str, &Device)> {
        after(&self.devices, id)
    }

    pub fn waiting_devices_after(&self, id: &str) -> impl Iterator<Item = (&str, &WaitingDevice)> {
        after(&self.waiting_devices, id)
    }

    pub fn waiting_nodes_after(&self, id: &str) -> impl Iterator<Item = (&str, &WaitingNode)> {
        after(&self.waiting_nodes, id)
    }
}

fn after<'a, T>(all: &'a BTreeMap<String, T>, key: &str) -> impl Iterator<Item = (&'a str, &'a T)> {
    all.range::<str, _>((Excluded(key), Unbounded)).map(|(key, record)| (key.as_str(), record))
}
