//! The routing table: who the primaries are, and which owns each slot.

use super::cluster::ClusterView;
use super::context::Context;
use super::link::Link;
use super::node::{LinkState, Node};
use super::router::Router;
use super::slots::SlotMap;
use crate::Timestamp;
use crate::fleet::Error;
use crate::fleet::url::Address;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::Instant;

pub(super) const MAX_PRIMARIES: u16 = 1000;
/// A primary that owns no slot keeps its link for this long after an `ASK` led to it.
const IMPORT_GRACE: Duration = Duration::from_secs(10);

pub(super) enum Health {
    /// Nothing has failed, but a first attempt to connect is under way.
    Starting,
    Up,
    Down(Error),
}

pub(super) enum Route {
    Ready(Arc<Link>),
    Connecting(watch::Receiver<LinkState>),
}

pub(super) struct Routes {
    context: Arc<Context>,
    router: Weak<Router>,
    map: SlotMap,
    nodes: HashMap<Address, Node>,
    /// Every server of the cluster, replicas too, to ask if all links are lost.
    pub(super) members: Vec<Address>,
    /// Why the sentinels or the cluster do not say who the primaries are.
    discovery_error: Option<Error>,
}

impl Routes {
    pub(super) fn new(context: &Arc<Context>, router: &Weak<Router>) -> Self {
        Self {
            context: Arc::clone(context),
            router: Weak::clone(router),
            map: SlotMap::default(),
            nodes: HashMap::new(),
            members: Vec::new(),
            discovery_error: None,
        }
    }

    pub(super) fn to_slot(&self, slot: u16) -> Result<Route, Error> {
        let node = self.map.owner(slot).and_then(|owner| self.nodes.get(owner));
        route(node.ok_or_else(|| self.no_primary())?)
    }

    /// The way to a primary that an `ASK` named.
    pub(super) fn follow_ask(&mut self, address: &Address) -> Result<Route, Error> {
        let node = self.add_node(address, Timestamp::MAX);
        let node =
            node.ok_or_else(|| Error::unavailable(address, "the cluster has too many primaries"))?;
        node.last_asked = Some(Instant::now());
        route(node)
    }

    fn no_primary(&self) -> Error {
        let unknown = || Error::unavailable("the primary", "none is known for the key");
        self.discovery_error.clone().unwrap_or_else(unknown)
    }

    pub(super) fn has_link(&self) -> bool {
        self.nodes
            .values()
            .any(|node| matches!(node.link(), Some(Ok(_))))
    }

    /// Every trusted link, provided that each slot has one.
    pub(super) fn all_links(&self) -> Result<Vec<Arc<Link>>, Error> {
        match self.health() {
            Health::Up => Ok(self
                .nodes
                .values()
                .filter_map(|node| node.link()?.ok())
                .collect()),
            Health::Starting => Err(Error::unavailable("a primary", "it is being connected to")),
            Health::Down(error) => Err(error),
        }
    }

    pub(super) fn health(&self) -> Health {
        if self.nodes.is_empty() {
            return self
                .discovery_error
                .clone()
                .map_or(Health::Starting, Health::Down);
        }
        let mut health = Health::Up;
        for owner in self.map.owners() {
            match self
                .nodes
                .get(owner)
                .map_or_else(|| Some(Err(self.no_primary())), Node::link)
            {
                Some(Ok(_)) => {}
                Some(Err(error)) => {
                    return Health::Down(self.discovery_error.clone().unwrap_or(error));
                }
                None => health = Health::Starting,
            }
        }
        match self.map.is_complete() {
            true => health,
            false => Health::Down(Error::unavailable(
                "the cluster",
                "some slots have no primary",
            )),
        }
    }

    pub(super) fn fail_discovery(&mut self, error: Error) {
        self.discovery_error = Some(error);
        self.context.announce_change();
    }

    /// Gives all keys to one server, which was known to be the primary at `confirmed`.
    pub(super) fn set_primary(&mut self, address: &Address, confirmed: Timestamp) {
        self.discovery_error = None;
        if let Some(node) = self.add_node(address, confirmed) {
            node.confirm(confirmed);
        }
        self.set_map(SlotMap::whole(address));
    }

    /// Takes in one server's view of the cluster. Views differ while a change spreads, so one that
    /// its server has given before is used only if the present routes do not work.
    pub(super) fn hear_of(&mut self, view: ClusterView, is_news: bool) {
        self.discovery_error = None;
        if is_news || matches!(self.health(), Health::Down(_)) {
            self.set_map(view.map);
        }
        self.members = view.members;
        self.drop_unused_nodes();
    }

    pub(super) fn follow_moved(&mut self, slot: u16, owner: &Address) {
        self.set_map(self.map.with_owner(slot, owner));
    }

    fn set_map(&mut self, map: SlotMap) {
        if map == self.map {
            return;
        }
        let old = std::mem::replace(&mut self.map, map.clone());
        for loser in old.losers(&map) {
            if let Some(Some(Ok(link))) = self.nodes.get(loser).map(Node::link) {
                link.next_generation();
            }
        }
        self.drop_unused_nodes();
        for owner in map.owners() {
            self.add_node(owner, Timestamp::MAX);
        }
        self.context.announce_change();
    }

    fn add_node(&mut self, address: &Address, confirmed: Timestamp) -> Option<&mut Node> {
        if !self.nodes.contains_key(address) && self.nodes.len() < usize::from(MAX_PRIMARIES) {
            let node = Node::start(&self.context, &self.router, address, confirmed);
            self.nodes.insert(address.clone(), node);
        }
        self.nodes.get_mut(address)
    }

    fn drop_unused_nodes(&mut self) {
        let owners: HashSet<_> = self.map.owners().collect();
        self.nodes.retain(|address, node| {
            owners.contains(address)
                || node
                    .last_asked
                    .is_some_and(|at| at.elapsed() < IMPORT_GRACE)
        });
    }
}

fn route(node: &Node) -> Result<Route, Error> {
    match node.link() {
        Some(link) => link.map(Route::Ready),
        None => Ok(Route::Connecting(node.state.clone())),
    }
}
