//! The settings of all the caches.

use serde::{Deserialize, Serialize};

use super::{CapabilityList, Context, Name};

/// What a resolver does with a redirect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RedirectPolicy {
    /// Hands it to the querier.
    #[default]
    PassOn,
    /// Asks the servers it names.
    Follow,
}

/// A zone in a context.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Authority {
    /// The zone.
    pub zone: Name,
    /// The context; global if a configuration leaves it out.
    #[serde(default = "global")]
    pub context: Context,
}

fn global() -> Context {
    Context::GLOBAL
}

impl Authority {
    /// `zone` in `context`.
    pub fn new(zone: Name, context: Context) -> Self {
        Self { zone, context }
    }
}

/// The settings of all the caches. A setting that is left out has the reference server's value,
/// and an unknown one is an error. Each constructor calls [`validate`](Self::validate).
///
/// ```
/// let mut config = rainbarrel::rains::Config::default();
/// config.zone_key_alarm = Some(2_000);
/// let error = config.validate().unwrap_err();
/// assert_eq!(error.to_string(), "zone_key_alarm is 2000, but must be below zone_keys (1000)");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The most connections. Default 10,000.
    pub connections: u64,
    /// The most capability lists of peers. Default 10.
    pub capability_lists: u64,
    /// The server's own capabilities. Default `urn:x-rains:tlssrv`.
    pub own_capabilities: Vec<String>,

    /// The most zone keys. Default 1,000.
    pub zone_keys: u64,
    /// Their size alarm's threshold. Default three quarters of the maximum.
    pub zone_key_alarm: Option<u64>,
    /// An authority with more zone keys is reported. Default 5.
    pub zone_keys_per_zone: u64,
    /// The most extra keys. Default 5.
    pub extra_keys: u64,
    /// Their size alarm's threshold. Default three quarters of the maximum.
    pub extra_key_alarm: Option<u64>,
    /// An authority with more extra keys is reported. Default 5.
    pub extra_keys_per_zone: u64,
    /// The most infrastructure keys. Default 10.
    pub infra_keys: u64,
    /// Their size alarm's threshold. Default three quarters of the maximum.
    pub infra_key_alarm: Option<u64>,
    /// A server with more infrastructure keys is reported. Default 5.
    pub infra_keys_per_server: u64,

    /// The most sections that wait for a key. Default 100.
    pub pending_keys: u64,
    /// Authorities whose sections `pending_keys` neither counts nor refuses. Default none.
    pub exempt_authorities: Vec<Authority>,
    /// The most waiting sections of those, in all. Default no limit.
    pub exempt_pending_keys: Option<u64>,

    /// What a resolver does with a redirect. Default `pass_on`.
    pub redirect_policy: RedirectPolicy,
    /// The most redirect names plus addresses. Default 1,000.
    pub redirects: u64,
    /// Their size alarm's threshold. Default three quarters of the maximum.
    pub redirect_alarm: Option<u64>,
    /// An authority with more names plus addresses is reported. Default 32.
    pub redirects_per_zone: u64,

    /// The most assertions. Default 10,000.
    pub assertions: u64,
    /// Their size alarm's threshold. Default no alarm.
    pub assertion_alarm: Option<u64>,
    /// The share of `assertions` up to which foreign delegations are pinned. Default 50.
    pub foreign_delegation_percent: u64,
    /// The most shards and zones. Default 1,000.
    pub negatives: u64,
    /// Their size alarm's threshold. Default no alarm.
    pub negative_alarm: Option<u64>,
    /// The longest that a foreign assertion, shard or zone is cached. Default 3 hours.
    pub max_section_lifetime_secs: u64,

    /// The most client queries that wait for an answer. Default 1,000.
    pub pending_queries: u64,
    /// The most of them that wait for one upstream server. Default no limit.
    pub pending_queries_per_destination: Option<u64>,
    /// The most answers collected for one question. Default 64.
    pub answers_per_question: u64,
    /// How long to wait for a further answer; 0 releases the first at once. Default 10.
    pub answer_quiet_millis: u64,
    /// The lifetime of a delegation query or a forwarded query. Default 5.
    pub query_lifetime_secs: u64,

    /// How often `maintain` reaps keys, redirects and sections. Default 15 minutes.
    pub reap_interval_secs: u64,
    /// The longest pause between reaps of the pending caches. Default 1.
    pub pending_reap_interval_secs: u64,
    /// How often `maintain` says that a checkpoint is due. Default 30 minutes.
    pub checkpoint_interval_secs: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            connections: 10_000,
            capability_lists: 10,
            own_capabilities: vec![CapabilityList::TLS_SERVER.to_owned()],
            zone_keys: 1_000,
            zone_key_alarm: None,
            zone_keys_per_zone: 5,
            extra_keys: 5,
            extra_key_alarm: None,
            extra_keys_per_zone: 5,
            infra_keys: 10,
            infra_key_alarm: None,
            infra_keys_per_server: 5,
            pending_keys: 100,
            exempt_authorities: Vec::new(),
            exempt_pending_keys: None,
            redirect_policy: RedirectPolicy::PassOn,
            redirects: 1_000,
            redirect_alarm: None,
            redirects_per_zone: 32,
            assertions: 10_000,
            assertion_alarm: None,
            foreign_delegation_percent: 50,
            negatives: 1_000,
            negative_alarm: None,
            max_section_lifetime_secs: 3 * 3600,
            pending_queries: 1_000,
            pending_queries_per_destination: None,
            answers_per_question: 64,
            answer_quiet_millis: 10,
            query_lifetime_secs: 5,
            reap_interval_secs: 15 * 60,
            pending_reap_interval_secs: 1,
            checkpoint_interval_secs: 30 * 60,
        }
    }
}

/// Pairs each field's name with its value.
macro_rules! named {
    ($config:expr; $($field:ident),*) => {
        [$((stringify!($field), Option::<u64>::from($config.$field))),*]
    };
}

impl Config {
    /// The highest value of any count or interval.
    pub const MAX: u64 = 1_000_000_000;

    /// Checks each setting, alone and against the others.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let positive = named!(self;
            connections, capability_lists, zone_keys, zone_keys_per_zone, extra_keys,
            extra_keys_per_zone, infra_keys, infra_keys_per_server, pending_keys,
            exempt_pending_keys, redirects, redirects_per_zone, assertions, negatives,
            max_section_lifetime_secs, pending_queries, pending_queries_per_destination,
            answers_per_question, query_lifetime_secs, reap_interval_secs,
            pending_reap_interval_secs, checkpoint_interval_secs);
        for (setting, value) in positive {
            check_range(setting, value.unwrap_or(1), 1, Self::MAX)?;
        }
        let percent = self.foreign_delegation_percent;
        check_range("foreign_delegation_percent", percent, 0, 100)?;
        let lifetime_millis = self.query_lifetime_secs * 1000;
        check_range(
            "answer_quiet_millis",
            self.answer_quiet_millis,
            0,
            lifetime_millis - 1,
        )?;

        let alarms = named!(self; zone_key_alarm, extra_key_alarm, infra_key_alarm,
            redirect_alarm, assertion_alarm, negative_alarm);
        let maxima =
            named!(self; zone_keys, extra_keys, infra_keys, redirects, assertions, negatives);
        for ((setting, alarm), (cache, maximum)) in alarms.into_iter().zip(maxima) {
            if let Some((alarm, maximum)) = alarm.zip(maximum)
                && alarm >= maximum
            {
                let problem = format!("is {alarm}, but must be below {cache} ({maximum})");
                return Err(ConfigError { setting, problem });
            }
        }
        self.own_capability_list().map(drop)
    }

    pub(super) fn own_capability_list(&self) -> Result<CapabilityList, ConfigError> {
        CapabilityList::new(&self.own_capabilities).map_err(|error| ConfigError {
            setting: "own_capabilities",
            problem: format!("is too large: {error}"),
        })
    }
}

/// The threshold of an alarm that is on by default.
pub(super) fn alarm_or_default(alarm: Option<u64>, maximum: u64) -> Option<u64> {
    Some(alarm.unwrap_or(maximum * 3 / 4))
}

fn check_range(setting: &'static str, value: u64, low: u64, high: u64) -> Result<(), ConfigError> {
    if (low..=high).contains(&value) {
        return Ok(());
    }
    let problem = format!("is {value}, but must be from {low} to {high}");
    Err(ConfigError { setting, problem })
}

/// A setting that cannot work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{setting} {problem}")]
pub struct ConfigError {
    setting: &'static str,
    problem: String,
}

impl ConfigError {
    /// The name of the [`Config`] field at fault.
    pub fn setting(&self) -> &'static str {
        self.setting
    }
}
