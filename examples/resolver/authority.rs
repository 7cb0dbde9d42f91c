//! An authoritative server. Its zone lives in its caches, pinned.

use std::sync::Arc;

use rainbarrel::rains::{
    Config, Context, Environment, Include, Lookup, Name, Notification, ObjectType, Peer, Pinning,
    QueryContext, UnixTime,
};
use tokio::sync::Mutex;

use crate::Result;
use crate::node::{Inbox, Node, Pki, log_failure};
use crate::section::{Assertion, Object, Section, Shard, subject_in};
use crate::wire::{Body, Message, frame, new_token};

pub(crate) struct Authority {
    zone: Name,
    pub(crate) node: Arc<Node>,
    /// The types that were asked for. Locked while the server pushes, so that queries wait.
    queries: Mutex<Vec<ObjectType>>,
}

impl Authority {
    pub(crate) async fn start(zone: &str, pki: &Pki, config: &Config) -> Result<Arc<Self>> {
        let (node, inbox) = Node::start(pki, config, &Environment::new()).await?;
        let authority = Arc::new(Self {
            zone: zone.parse()?,
            node,
            queries: Mutex::default(),
        });
        tokio::spawn(Arc::clone(&authority).serve(inbox));
        Ok(authority)
    }

    pub(crate) fn peer(&self) -> Peer {
        Peer::tls(self.node.address)
    }

    pub(crate) fn publish(&self, assertion: Arc<Assertion>) -> Result<()> {
        self.node
            .caches
            .assertions
            .insert(assertion, UnixTime::MAX, Pinning::Pinned)?;
        Ok(())
    }

    pub(crate) fn publish_shard(&self, shard: Arc<Shard>) -> Result<()> {
        self.node
            .caches
            .negatives
            .insert(shard, UnixTime::MAX, Pinning::Pinned)?;
        Ok(())
    }

    /// Sends each assertion, unasked and in a message of its own, to all who are connected.
    pub(crate) async fn push(&self, assertions: &[Arc<Assertion>]) -> Result<()> {
        let _no_answers_meanwhile = self.queries.lock().await;
        for connection in self.node.pool.accepted_from(self.node.address.ip()) {
            for assertion in assertions {
                let sections = vec![Section::Assertion(Arc::clone(assertion))];
                connection
                    .send(frame(new_token(), Body::Sections(sections)))
                    .await?;
            }
        }
        Ok(())
    }

    /// The types that were asked for since the last call.
    pub(crate) async fn take_queries(&self) -> Vec<ObjectType> {
        std::mem::take(&mut *self.queries.lock().await)
    }

    async fn serve(self: Arc<Self>, mut inbox: Inbox) {
        while let Some((sender, message)) = inbox.recv().await {
            log_failure(self.handle(sender, &message).await);
        }
    }

    async fn handle(&self, sender: Peer, message: &Message) -> Result<()> {
        let Body::Query { name, object_type } = &message.body else {
            return Ok(());
        };
        let object_type =
            ObjectType::from_code(*object_type).ok_or("a query for an unknown type")?;
        self.queries.lock().await.push(object_type);

        let answers = [
            self.assertions(name, object_type),
            self.redirect(name),
            self.shards(name),
        ];
        let answer = answers.into_iter().find(|sections| !sections.is_empty());
        let body = answer.map_or(
            Body::notification(Notification::NoAssertionAvailable),
            Body::Sections,
        );
        self.node.reply(sender, message.token(), body)
    }

    fn assertions(&self, name: &Name, object_type: ObjectType) -> Vec<Section> {
        let found = self.node.caches.assertions.get(&Lookup::new(
            name.clone(),
            object_type,
            Context::GLOBAL,
        ));
        found
            .into_iter()
            .map(|cached| Section::Assertion(cached.section))
            .collect()
    }

    /// The servers of the child zone that encloses `name`, each followed by its address.
    fn redirect(&self, name: &Name) -> Vec<Section> {
        let lookup = Lookup::new(name.clone(), ObjectType::Redirection, Context::GLOBAL);
        let mut sections = Vec::new();
        for cached in self.node.caches.assertions.get_enclosing(&lookup) {
            if let Object::Redirection(server) = &cached.section.body.object {
                sections.push(Section::Assertion(Arc::clone(&cached.section)));
                sections.extend(self.assertions(server, ObjectType::Service));
            }
        }
        sections
    }

    fn shards(&self, name: &Name) -> Vec<Section> {
        let Some(subject) = subject_in(name, &self.zone) else {
            return Vec::new();
        };
        let found = self.node.caches.negatives.get(
            &self.zone,
            &QueryContext::GLOBAL,
            &subject,
            Include::Valid,
        );
        found
            .into_iter()
            .map(|cached| Section::Shard(cached.section))
            .collect()
    }
}
