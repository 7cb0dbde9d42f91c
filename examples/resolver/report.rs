//! What was seen in each scene, and how it is printed.

use std::fmt;
use std::net::Ipv4Addr;

use rainbarrel::rains::{CapabilityList, Event};

pub(crate) struct Report {
    pub(crate) resolutions: Vec<Resolution>,
    pub(crate) capabilities: Capabilities,
    pub(crate) forgery: Forgery,
    pub(crate) rollover: Rollover,
    pub(crate) flood: Flood,
}

/// One question from the client. The queries are counted by the servers that got them.
pub(crate) struct Resolution {
    pub(crate) name: &'static str,
    pub(crate) address: Option<Ipv4Addr>,
    pub(crate) redirects: u64,
    pub(crate) queries: usize,
    pub(crate) key_queries: usize,
}

pub(crate) struct Capabilities {
    /// For each zone's server, what was announced on each of the resolver's connections to it.
    pub(crate) announced: [Vec<Option<CapabilityList>>; 3],
    pub(crate) lists_requested: u64,
}

pub(crate) struct Forgery {
    pub(crate) rejected: u64,
    pub(crate) afterwards: Resolution,
}

pub(crate) struct Rollover {
    pub(crate) parked: u64,
    pub(crate) key_queries: usize,
    pub(crate) newly_cached: u64,
    pub(crate) still_parked: u64,
    pub(crate) afterwards: Resolution,
}

pub(crate) struct Flood {
    pub(crate) sent: u64,
    pub(crate) events: Vec<Event>,
    pub(crate) cached_keys: u64,
    pub(crate) root_keys: u64,
    pub(crate) purged: u64,
    pub(crate) afterwards: Resolution,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "1. A client asks the resolver")?;
        self.resolutions
            .iter()
            .try_for_each(|resolution| resolution.fmt(f))?;

        writeln!(f, "\n2. The capabilities on the resolver's connections")?;
        for (zone, lists) in [".", "example.", "noisy.example."]
            .iter()
            .zip(&self.capabilities.announced)
        {
            for list in lists.iter().flatten() {
                writeln!(f, "   {zone:<20}{list:?}")?;
            }
        }
        writeln!(
            f,
            "   unknown hashes, answered with notification 399: {}",
            self.capabilities.lists_requested
        )?;

        writeln!(
            f,
            "\n3. noisy.example. forges an address for zebra.example."
        )?;
        writeln!(f, "   signatures rejected: {}", self.forgery.rejected)?;
        self.forgery.afterwards.fmt(f)?;

        let Rollover {
            parked,
            key_queries,
            newly_cached,
            still_parked,
            afterwards,
        } = &self.rollover;
        writeln!(
            f,
            "\n4. example. rolls its key over and sends its hosts again"
        )?;
        writeln!(
            f,
            "   sections parked: {parked}, delegation queries: {key_queries}"
        )?;
        writeln!(
            f,
            "   verified and cached, with the new delegation: {newly_cached}, still parked: {still_parked}"
        )?;
        afterwards.fmt(f)?;

        self.flood.fmt(f)
    }
}

impl fmt::Display for Resolution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            name,
            address,
            redirects,
            queries,
            key_queries,
        } = self;
        let address = address.map_or("no such name".into(), |address| address.to_string());
        writeln!(
            f,
            "   {name:<20}{address:<16}queries: {queries}, redirects: {redirects}, delegation queries: {key_queries}"
        )
    }
}

impl fmt::Display for Flood {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "\n5. noisy.example. sends {} keys for one child, which is then purged",
            self.sent
        )?;
        let (mut over_limit, mut evicted) = (0, 0);
        for event in &self.events {
            match event {
                Event::AuthorityOverLimit {
                    zone, count, limit, ..
                } => {
                    if over_limit == 0 {
                        writeln!(
                            f,
                            "   ALARM: {zone:?} holds {count} keys, over its limit of {limit}"
                        )?;
                    }
                    over_limit += 1;
                }
                Event::SizeAlarm {
                    cache,
                    raised,
                    len,
                    threshold,
                    ..
                } => {
                    let state = if *raised { "ALARM" } else { "all clear" };
                    writeln!(
                        f,
                        "   {state}: {cache:?} holds {len}, and its threshold is {threshold}"
                    )?;
                }
                Event::KeyEvicted { .. } => evicted += 1,
                _ => {}
            }
        }
        let Self {
            cached_keys,
            root_keys,
            purged,
            ..
        } = self;
        writeln!(
            f,
            "   reports of a zone over its limit: {over_limit}, keys evicted: {evicted}"
        )?;
        writeln!(
            f,
            "   keys cached: {cached_keys}, of which the root's: {root_keys}, then purged: {purged}"
        )?;
        self.afterwards.fmt(f)
    }
}
