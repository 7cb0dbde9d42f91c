//! The servers and their zones: the root delegates `example.`, which delegates `noisy.example.`.

use std::net::Ipv4Addr;
use std::sync::Arc;

use rainbarrel::rains::{
    CapabilityList, Config, Environment, ObjectType, Peer, RedirectPolicy, SubjectRange,
};

use crate::Result;
use crate::authority::Authority;
use crate::node::{Inbox, Node, Pki};
use crate::resolver::Resolver;
use crate::section::{Gap, Object, Section, Signer};
use crate::wire::{Body, new_token};

/// Small, so that a flood is quick to show.
pub(crate) const MAX_ZONE_KEYS: u64 = 100;
/// A capability of the two authorities, whose list the resolver does not know by its hash.
pub(crate) const PUSH_CAPABILITY: &str = "urn:example:push";

pub(crate) struct Zone {
    pub(crate) server: Arc<Authority>,
    pub(crate) signer: Signer,
}

impl Zone {
    async fn start(name: &str, pki: &Pki, config: &Config) -> Result<Self> {
        Ok(Self {
            server: Authority::start(name, pki, config).await?,
            signer: Signer::generate(name, 0)?,
        })
    }

    /// Redirects to a child zone's server, and gives that server the proof of its key.
    fn adopt(&self, subject: &str, name: &str, child: &Self) -> Result<()> {
        let Self { server, signer } = self;
        server
            .publish(signer.assert(subject, Object::Redirection(format!("ns.{name}").parse()?))?)?;
        server.publish(signer.assert(
            &format!("ns.{subject}"),
            Object::Service(child.server.node.address),
        )?)?;
        child
            .server
            .publish(signer.delegate(subject, &child.signer)?)
    }

    fn add_host(&self, subject: &str, last_byte: u8) -> Result<()> {
        self.server.publish(
            self.signer
                .assert(subject, Object::Ipv4(Ipv4Addr::new(192, 0, 2, last_byte)))?,
        )
    }
}

pub(crate) struct World {
    pub(crate) root: Zone,
    pub(crate) example: Zone,
    pub(crate) noisy: Zone,
    pub(crate) resolver: Arc<Resolver>,
    client: Arc<Node>,
    replies: Inbox,
}

impl World {
    pub(crate) async fn start() -> Result<Self> {
        let (pki, plain) = (Pki::new()?, Config::default());
        let mut pushing = Config::default();
        pushing.own_capabilities = vec![CapabilityList::TLS_SERVER.into(), PUSH_CAPABILITY.into()];

        let root = Zone::start(".", &pki, &plain).await?;
        let example = Zone::start("example.", &pki, &pushing).await?;
        let noisy = Zone::start("noisy.example.", &pki, &pushing).await?;
        root.adopt("example", "example.", &example)?;
        example.adopt("noisy", "noisy.example.", &noisy)?;
        example.add_host("www", 1)?;
        example.add_host("zebra", 2)?;
        noisy.add_host("www", 3)?;
        let gap = SubjectRange::new(Some("www".parse()?), Some("zebra".parse()?))?;
        example
            .server
            .publish_shard(example.signer.sign(Gap(gap)))?;

        let mut config = Config::default();
        config.redirect_policy = RedirectPolicy::Follow;
        config.zone_keys = MAX_ZONE_KEYS;
        config.pending_keys = 2000;
        // Time enough for an unoptimised build on a busy machine.
        config.query_lifetime_secs = 120;
        let root_key = root.signer.delegate("@", &root.signer)?;
        let resolver = Resolver::start(&pki, &config, root.server.peer(), root_key).await?;

        let (client, replies) = Node::start(&pki, &plain, &Environment::new()).await?;
        Ok(Self {
            root,
            example,
            noisy,
            resolver,
            client,
            replies,
        })
    }

    pub(crate) fn zones(&self) -> [&Zone; 3] {
        [&self.root, &self.example, &self.noisy]
    }

    /// Asks the resolver for a name's address. `None` comes with a proof that it has none.
    pub(crate) async fn resolve(&mut self, name: &str) -> Result<Option<Ipv4Addr>> {
        let token = new_token();
        self.client.ask(
            Peer::tls(self.resolver.node.address),
            token,
            Body::query(&name.parse()?, ObjectType::Ipv4),
        );
        let (_, reply) = self.replies.recv().await.ok_or("the client has stopped")?;
        if let (true, Body::Sections(sections)) = (reply.token() == token, &reply.body) {
            match &sections[..] {
                [Section::Shard(_)] => return Ok(None),
                [Section::Assertion(assertion)] => {
                    if let Object::Ipv4(address) = assertion.body.object {
                        return Ok(Some(address));
                    }
                }
                _ => {}
            }
        }
        Err(format!("an unexpected reply for {name}: {reply:?}").into())
    }

    /// Ends every connection with `close_notify`.
    pub(crate) async fn stop(self) {
        self.client.pool.shutdown().await;
        self.resolver.node.pool.shutdown().await;
        for zone in self.zones() {
            zone.server.node.pool.shutdown().await;
        }
    }
}
