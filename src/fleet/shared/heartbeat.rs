//! Asking a server whether it is still the primary for what was read from it.
//!
//! `PING` is not enough: a primary answers it after it was demoted or cut off from its cluster.

use super::cluster::ClusterView;
use super::connection::Connection;
use super::dial::Hello;
use super::slots::SlotMap;
use crate::fleet::{Error, lock};
use futures_util::future::try_join;
use std::sync::Mutex;

pub(super) struct Heartbeat {
    /// The server's name in its cluster, if it has one.
    node_id: Option<String>,
    own_slots: Mutex<SlotMap>,
}

impl Heartbeat {
    pub(super) async fn new(connection: &Connection, is_cluster: bool) -> Result<Self, Error> {
        let mut node_id = None;
        if is_cluster {
            node_id = Some(connection.ask(&["CLUSTER", "MYID"]).await?);
        }
        Ok(Self {
            node_id,
            own_slots: Mutex::default(),
        })
    }

    /// Gives the server's view of its cluster, if it has one. Calls `on_lost_slots` if it no
    /// longer owns all the slots that it did at the last heartbeat.
    pub(super) async fn send(
        &self,
        connection: &Connection,
        on_lost_slots: impl FnOnce(),
    ) -> Result<Option<ClusterView>, Error> {
        let view = async {
            let Some(node_id) = &self.node_id else {
                return Ok(None);
            };
            let view = ClusterView::ask(connection).await?;
            let own = view.slots_of(node_id);
            // Held during the call, so that a concurrent heartbeat does not return before it.
            let mut before = lock(&self.own_slots);
            if before.losers(&own).next().is_some() {
                on_lost_slots();
            }
            *before = own;
            Ok(Some(view))
        };
        let (hello, view) = try_join(Hello::ask(connection), view).await?;
        if hello.is_replica() {
            return Err(Error::unavailable(&connection.address, "it is a replica"));
        }
        Ok(view)
    }
}
