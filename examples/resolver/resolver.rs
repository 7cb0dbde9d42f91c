//! The caching resolver. It believes nothing that does not chain to the root key.

use std::collections::VecDeque;
use std::sync::Arc;

use rainbarrel::rains::{
    Assertion as _, Authority, Caches, Config, Context, Environment, Event, Include, KeyOrParked,
    Lookup, Name, Notification, ObjectType, Parked, Peer, Pinning, QueryContext, QueryWaiter,
    Question, RedirectPolicy, Released, SectionWaiter, Token, UnixTime,
};
use tokio::sync::{Mutex, watch};

use crate::Result;
use crate::node::{Inbox, Node, Pki, Types, log_failure};
use crate::section::{Assertion, Object, Section, Shard, subject_in};
use crate::wire::{Body, Message, new_token};

/// What the resolver has done, for the story.
#[derive(Default)]
pub(crate) struct Journal {
    pub(crate) verified: u64,
    pub(crate) forged: u64,
    pub(crate) redirects_followed: u64,
    pub(crate) most_parked: u64,
    pub(crate) events: Vec<Event>,
}

pub(crate) struct Resolver {
    pub(crate) node: Arc<Node>,
    pub(crate) journal: watch::Sender<Journal>,
    /// Held while a message is handled, so that the story never takes half of its record.
    busy: Mutex<()>,
}

type Waiter = SectionWaiter<Section>;

impl Resolver {
    /// `root_key` is the root's delegation to itself, which the operator vouches for.
    pub(crate) async fn start(
        pki: &Pki,
        config: &Config,
        root: Peer,
        root_key: Arc<Assertion>,
    ) -> Result<Arc<Self>> {
        let journal = watch::Sender::new(Journal::default());
        let environment = Environment::new().on_event({
            let journal = journal.clone();
            move |event| journal.send_modify(|journal| journal.events.push(event.clone()))
        });
        let (node, inbox) = Node::start(pki, config, &environment).await?;

        let Caches {
            redirects,
            zone_keys,
            ..
        } = &node.caches;
        let (zone, server) = (global(Name::ROOT), "ns.".parse()?);
        redirects.insert_name(&zone, &server, UnixTime::MAX, Pinning::Pinned, &root_key)?;
        redirects.insert_address(&zone, &server, root, UnixTime::MAX, &root_key)?;
        zone_keys.insert(
            root_key
                .delegated_key()
                .ok_or("the root key is no delegation")?,
            root_key,
            Pinning::Pinned,
        )?;

        let resolver = Arc::new(Self {
            node,
            journal,
            busy: Mutex::new(()),
        });
        tokio::spawn(Arc::clone(&resolver).serve(inbox));
        Ok(resolver)
    }

    pub(crate) fn caches(&self) -> &Caches<Types> {
        &self.node.caches
    }

    /// What has happened since the last call.
    pub(crate) async fn take_journal(&self) -> Journal {
        let _idle = self.busy.lock().await;
        self.journal.send_replace(Journal::default())
    }

    async fn serve(self: Arc<Self>, mut inbox: Inbox) {
        loop {
            tokio::select! {
                Some((sender, message)) = inbox.recv() => {
                    let _busy = self.busy.lock().await;
                    log_failure(self.handle(sender, message));
                }
                () = tokio::time::sleep(self.caches().time_to_next_deadline()) => {
                    // Its result is empty: the first verified section answers a client here.
                    let _ = self.caches().maintain();
                }
            }
        }
    }

    fn handle(&self, sender: Peer, message: Message) -> Result<()> {
        let token = message.token();
        match message.body {
            Body::Query { name, object_type } => {
                let object_type =
                    ObjectType::from_code(object_type).ok_or("a query for an unknown type")?;
                self.resolve(sender, token, &name, object_type)?;
            }
            Body::Sections(sections) => {
                let waiter = |section: Section| {
                    let needs = section.header().key_slot();
                    Waiter::new(Arc::new(section), sender, token, needs)
                };
                self.verify_all(sections.into_iter().map(waiter).collect());
            }
            Body::Notification(_) => {
                self.caches().pending_keys.discard(token);
                let released = self.caches().pending_queries.take_by_token(token);
                self.answer(released, || {
                    Body::notification(Notification::NoAssertionAvailable)
                });
            }
            Body::CapabilityHash(_) | Body::Capabilities(_) => {}
        }
        Ok(())
    }

    /// Answers a client from the caches, or parks it behind one query to the closest known server.
    fn resolve(
        &self,
        client: Peer,
        token: Token,
        name: &Name,
        object_type: ObjectType,
    ) -> Result<()> {
        let cached = self.cached_answer(name, object_type);
        if !cached.is_empty() {
            return self.node.reply(client, token, Body::Sections(cached));
        }
        let upstream = self
            .caches()
            .upstream(new_token(), self.closest_server(name)?);
        let question = Question::new(name.clone(), object_type, Context::GLOBAL);
        let waiter = QueryWaiter::new(Arc::new(()), client, token, upstream.deadline);
        if self
            .caches()
            .pending_queries
            .insert(&question, waiter, upstream)?
            == Parked::SendQuery
        {
            self.node.ask(
                upstream.destination,
                upstream.token,
                Body::query(name, object_type),
            );
        }
        Ok(())
    }

    fn cached_answer(&self, name: &Name, object_type: ObjectType) -> Vec<Section> {
        let Caches {
            assertions,
            negatives,
            ..
        } = self.caches();
        let found = assertions.get(&Lookup::new(name.clone(), object_type, Context::GLOBAL));
        if !found.is_empty() {
            return found
                .into_iter()
                .map(|cached| Section::Assertion(cached.section))
                .collect();
        }
        let shards = self
            .caches()
            .closest_redirect(name, &Context::GLOBAL)
            .and_then(|closest| {
                let subject = subject_in(name, &closest.zone)?;
                Some(negatives.get(
                    &closest.zone,
                    &QueryContext::GLOBAL,
                    &subject,
                    Include::Valid,
                ))
            });
        shards
            .into_iter()
            .flatten()
            .map(|cached| Section::Shard(cached.section))
            .collect()
    }

    fn closest_server(&self, name: &Name) -> Result<Peer> {
        let redirect = self.caches().closest_redirect(name, &Context::GLOBAL);
        Ok(redirect
            .ok_or("no server is known, not even the root's")?
            .addresses[0])
    }

    /// A verified key releases the sections that waited for it, which join the queue.
    fn verify_all(&self, mut queue: VecDeque<Waiter>) {
        while let Some(waiter) = queue.pop_front() {
            log_failure(self.verify(waiter).map(|released| queue.extend(released)));
        }
    }

    fn verify(&self, waiter: Waiter) -> Result<Vec<Waiter>> {
        let (section, sender, token) = (Arc::clone(&waiter.section), waiter.sender, waiter.token);
        // The sender of a section is expected to supply its key.
        let propose = || self.caches().upstream(new_token(), sender);
        match self
            .caches()
            .key_or_park(waiter, section.header().validity(), propose)?
        {
            KeyOrParked::Keys(keys)
                if keys.iter().any(|proven| section.is_signed_by(&proven.key)) =>
            {
                let released = match &*section {
                    Section::Assertion(assertion) => {
                        self.accept_assertion(assertion, sender, token)
                    }
                    Section::Shard(shard) => self.accept_shard(shard, token).map(|()| Vec::new()),
                };
                self.journal.send_modify(|journal| journal.verified += 1);
                released
            }
            KeyOrParked::Parked { send, released, .. } => {
                if let Some(query) = send {
                    let body = Body::query(&section.header().zone, ObjectType::Delegation);
                    self.node.ask(query.destination, query.token, body);
                }
                let parked = self.caches().pending_keys.len();
                self.journal
                    .send_modify(|journal| journal.most_parked = journal.most_parked.max(parked));
                Ok(released)
            }
            _ => {
                self.journal.send_modify(|journal| journal.forged += 1);
                Ok(Vec::new())
            }
        }
    }

    /// Stores a verified assertion, acts on it, and returns the sections that it releases.
    fn accept_assertion(
        &self,
        assertion: &Arc<Assertion>,
        sender: Peer,
        token: Token,
    ) -> Result<Vec<Waiter>> {
        let Caches {
            assertions,
            pending_queries,
            redirects,
            ..
        } = self.caches();
        let (name, expiry) = (assertion.name()?, assertion.validity().until);
        assertions.insert(Arc::clone(assertion), expiry, Pinning::Evictable)?;
        let released = pending_queries.take_by_content(&name, assertion.types(), &Context::GLOBAL);
        self.answer(released, || {
            Body::Sections(vec![Section::Assertion(Arc::clone(assertion))])
        });

        if let Some(key) = assertion.delegated_key() {
            return Ok(self
                .caches()
                .store_key(key, Arc::clone(assertion), Pinning::Evictable)?
                .released);
        }
        match &assertion.body.object {
            Object::Redirection(server) => {
                redirects.insert_name(
                    &global(name),
                    server,
                    expiry,
                    Pinning::Evictable,
                    assertion,
                )?;
            }
            Object::Service(address) => {
                // Here a zone's servers have their names directly in that zone.
                let zone = global(name.parent().ok_or("the root is not a server")?);
                redirects.insert_address(&zone, &name, Peer::tls(*address), expiry, assertion)?;
                self.follow_redirect(sender, token)?;
            }
            Object::Ipv4(_) | Object::Delegation { .. } => {}
        }
        Ok(Vec::new())
    }

    /// Moves the query that `sender` answered on to a closer server. Its clients go on waiting.
    fn follow_redirect(&self, sender: Peer, token: Token) -> Result<()> {
        let Caches {
            pending_queries,
            redirects,
            ..
        } = self.caches();
        let Some(question) = pending_queries.question(token) else {
            return Ok(());
        };
        let server = self.closest_server(question.name())?;
        if redirects.policy() == RedirectPolicy::Follow && server != sender {
            let upstream = self.caches().upstream(new_token(), server);
            pending_queries.replace(token, upstream)?;
            for object_type in question.types().iter() {
                self.node.ask(
                    server,
                    upstream.token,
                    Body::query(question.name(), object_type),
                );
            }
            self.journal
                .send_modify(|journal| journal.redirects_followed += 1);
        }
        Ok(())
    }

    fn accept_shard(&self, shard: &Arc<Shard>, token: Token) -> Result<()> {
        let Caches {
            negatives,
            pending_queries,
            ..
        } = self.caches();
        negatives.insert(
            Arc::clone(shard),
            shard.header.validity().until,
            Pinning::Evictable,
        )?;
        let subject = pending_queries
            .question(token)
            .and_then(|question| subject_in(question.name(), &shard.header.zone));
        if subject.is_some_and(|subject| shard.body.0.contains(&subject)) {
            let body = || Body::Sections(vec![Section::Shard(Arc::clone(shard))]);
            self.answer(pending_queries.take_by_token(token), body);
        }
        Ok(())
    }

    fn answer(
        &self,
        released: impl IntoIterator<Item = Released<(), Section>>,
        body: impl Fn() -> Body,
    ) {
        for waiter in released.into_iter().flat_map(|released| released.waiters) {
            log_failure(self.node.reply(waiter.sender, waiter.token, body()));
        }
    }
}

fn global(zone: Name) -> Authority {
    Authority::new(zone, Context::GLOBAL)
}
