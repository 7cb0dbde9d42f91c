//! What was replayed, and the words for it that the tables and the page share.

use jiff::SignedDuration;

use crate::replay::amount::{Unit, counted, percent, short_percent};
use crate::replay::answer::{Answer, Search};
use crate::replay::outcome::{Cause, Misses, Outcome};
use crate::replay::settings::Settings;
use crate::trace::{MICROS_PER_SECOND, Selection, Trace};

pub(in crate::replay) struct Subject<'a> {
    pub(in crate::replay) name: &'a str,
    pub(in crate::replay) trace: &'a Trace,
    pub(in crate::replay) selection: &'a Selection,
    pub(in crate::replay) unit: Unit,
    /// All that are compared.
    pub(in crate::replay) settings: &'a [Settings],
    pub(in crate::replay) threads: usize,
    /// The misses of a cache that never evicts.
    pub(in crate::replay) unavoidable: Misses,
}

impl Subject<'_> {
    /// Such as "2,000 requests, 100 distinct keys".
    pub(super) fn size(&self) -> String {
        let trace = self.trace;
        let mut parts = vec![counted(trace.reads, "request", "requests")];
        if trace.writes > 0 {
            parts.push(counted(trace.writes, "write", "writes"));
        }
        parts.push(counted(trace.distinct(), "distinct key", "distinct keys"));
        if let Some(bytes) = trace.read_bytes {
            parts.push(format!("{} requested", Unit::Bytes.show(bytes as u64)));
        }
        if let Some(micros) = trace.duration {
            let seconds = (micros + MICROS_PER_SECOND / 2) / MICROS_PER_SECOND;
            parts.push(format!(
                "over {:#}",
                SignedDuration::from_secs(seconds as i64)
            ));
        }
        parts.join(", ")
    }

    /// What the figures leave out or estimate.
    pub(super) fn caveats(&self) -> Vec<String> {
        let mut caveats = Vec::new();
        if self.trace.is_sampled() {
            let rate = percent(self.trace.sample_rate);
            caveats.push(format!(
                "A sample of {rate} of the keys was replayed, so the figures are estimates."
            ));
        }
        if self.trace.duration.is_some() && !self.trace.expires {
            caveats.push("Nothing expires in this replay. --ttl gives entries a lifetime.".into());
        }
        caveats
    }

    pub(super) fn share_of_reads(&self, count: u64) -> f64 {
        count as f64 / self.trace.reads as f64
    }

    pub(super) fn best_hit_ratio(&self) -> f64 {
        1.0 - self.share_of_reads(self.unavoidable.total())
    }

    /// The causes that a miss can have in this trace.
    pub(super) fn causes(&self) -> impl Iterator<Item = Cause> {
        let has_writes = !self.trace.events.are_all_reads();
        (Cause::ALL.into_iter()).filter(move |&cause| cause != Cause::Absent || has_writes)
    }

    pub(super) fn compares_policies(&self) -> bool {
        self.settings
            .iter()
            .any(|other| other.policy != self.settings[0].policy)
    }

    pub(super) fn compares_quotas(&self) -> bool {
        self.settings
            .iter()
            .any(|other| other.quota != self.settings[0].quota)
    }

    /// What sets these settings apart from the others.
    pub(super) fn label(&self, Settings { policy, quota }: Settings) -> String {
        match (self.compares_policies(), self.compares_quotas()) {
            (true, true) => format!("{policy}, {quota}"),
            (false, true) => quota.to_string(),
            (_, false) => policy.to_string(),
        }
    }

    /// The names that go with an outcome's authorities. "All others" comes only if there are any.
    pub(super) fn authority_names(&self, outcome: &Outcome) -> Vec<&str> {
        let named = self
            .trace
            .authorities
            .iter()
            .map(|authority| &authority.name[..]);
        let others = outcome.score.authorities.last();
        let others = others.filter(|others| others.reads > 0 || others.cache_share > 0.0);
        named.chain(others.map(|_| "(all others)")).collect()
    }

    /// The outcomes at the answer's capacity and policy: one for each kind of quota.
    pub(super) fn by_quota<'o>(&self, answer: &'o Answer) -> Vec<&'o Outcome> {
        let all = answer.comparison.iter().map(|outcome| &**outcome);
        all.filter(|outcome| outcome.settings.policy == answer.choice.settings.policy)
            .collect()
    }

    /// Such as "a capacity of 12 MiB gives a hit ratio of 90.01% (clock)".
    pub(super) fn result(&self, outcome: &Outcome) -> String {
        format!(
            "a capacity of {} gives a hit ratio of {} ({})",
            self.unit.show_in_full(outcome.capacity),
            percent(outcome.score.hit_ratio()),
            self.label(outcome.settings)
        )
    }

    /// One sentence: the smallest capacity that reaches the target, or what stands in the way.
    pub(super) fn verdict(&self, answer: &Answer, target: f64) -> String {
        let target = short_percent(target);
        if answer.is_reached() {
            return format!("To reach {target}: {}.", self.result(&answer.choice));
        }
        let explain = |cause: Cause| {
            let what = match cause {
                Cause::First => "are the first for their key",
                Cause::Expired => "find it expired, which a longer TTL would help",
                Cause::Absent => "find it deleted or never stored",
                Cause::Evicted => return None,
            };
            let count = self.unavoidable.of(cause);
            (count > 0).then(|| format!("{} {what}", percent(self.share_of_reads(count))))
        };
        let causes: Vec<String> = Cause::ALL.into_iter().filter_map(explain).collect();
        format!(
            "No capacity reaches {target}. With room for everything, the hit ratio is {}. Of all requests, {}.",
            percent(self.best_hit_ratio()),
            causes.join("; ")
        )
    }

    /// What one search found, for a list of them.
    pub(super) fn finding(
        &self,
        Search {
            is_reached,
            outcome,
        }: &Search,
    ) -> String {
        let hit_ratio = percent(outcome.score.hit_ratio());
        match is_reached {
            true => format!("{} ({hit_ratio})", self.unit.show_in_full(outcome.capacity)),
            false => format!("no capacity (at most {hit_ratio})"),
        }
    }
}
