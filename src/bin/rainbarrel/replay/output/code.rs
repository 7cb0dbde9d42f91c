//! The Rust code that builds a cache with an outcome's settings.

use std::collections::BTreeSet;

use rainbarrel::EvictionPolicy;

use super::Subject;
use crate::replay::amount::Unit;
use crate::replay::outcome::Outcome;
use crate::replay::settings::QuotaKind;
use crate::trace::{AuthorityRule, Grouping, MICROS_PER_SECOND, Ttl, thousands};

#[derive(Default)]
struct Code {
    imports: BTreeSet<&'static str>,
    /// Of the value's type.
    fields: Vec<&'static str>,
    /// On the builder.
    calls: Vec<String>,
}

pub(super) fn builder(subject: &Subject, outcome: &Outcome) -> String {
    let mut code = Code::default();
    code.imports.insert("rainbarrel::Cache");
    code.calls
        .push(format!("max_capacity({})", literal(outcome.capacity)));
    if subject.unit == Unit::Bytes {
        code.fields.push("bytes: u32");
        code.calls
            .push("weigher(|_, value| value.bytes.max(1))".into());
    }
    if subject.trace.expires {
        code.expiry(subject.selection.fixed_ttl().and_then(Ttl::micros));
    }
    let policy = EvictionPolicy::from(outcome.settings.policy);
    if policy != EvictionPolicy::default() {
        code.imports.insert("rainbarrel::EvictionPolicy");
        code.calls
            .push(format!("eviction_policy(EvictionPolicy::{policy:?})"));
    }
    let quota = outcome.settings.quota;
    if let Some(rule) = &subject.selection.authority
        && quota != QuotaKind::None
    {
        code.authority(rule);
    }
    if let Some(ceiling) = quota.ceiling(outcome.capacity) {
        code.imports.insert("rainbarrel::{OverCeiling, Quota}");
        let ceiling = literal(ceiling);
        code.calls.push(format!(
            "default_quota(Quota::new().ceiling({ceiling}, OverCeiling::EvictOwn))"
        ));
    }
    if quota == QuotaKind::FairShares {
        code.calls.push("fair_shares()".into());
    }
    code.text()
}

impl Code {
    /// Without a fixed TTL, each entry has its own.
    fn expiry(&mut self, fixed_micros: Option<u64>) {
        self.imports.insert("std::time::Duration");
        self.calls.push(match fixed_micros {
            Some(micros) if micros.is_multiple_of(MICROS_PER_SECOND) => {
                format!(
                    "time_to_live(Duration::from_secs({}))",
                    literal(micros / MICROS_PER_SECOND)
                )
            }
            Some(micros) => format!("time_to_live(Duration::from_micros({}))", literal(micros)),
            None => {
                self.fields.push("ttl: Option<Duration>");
                "expire_after(|_, value| value.ttl)".into()
            }
        });
    }

    fn authority(&mut self, rule: &AuthorityRule) {
        let closure = match rule.grouping {
            Grouping::Value => {
                self.imports.insert("std::sync::Arc");
                self.fields.push("owner: Arc<str>");
                "|_, value| Arc::clone(&value.owner)".into()
            }
            Grouping::Domain => {
                self.imports
                    .insert("rainbarrel::authority::RegistrableDomain");
                if rule.column.is_some() {
                    self.fields.push("name: String");
                    "|_, value| RegistrableDomain::of(&value.name)".into()
                } else {
                    "|name, _| RegistrableDomain::of(name)".into()
                }
            }
            Grouping::Ip { v4, v6 } => {
                self.imports
                    .extend(["rainbarrel::authority::IpPrefix", "std::net::IpAddr"]);
                self.fields.push("client: IpAddr");
                match rule.grouping == Grouping::DEFAULT_IP {
                    true => "|_, value| IpPrefix::of(value.client)".into(),
                    false => format!("|_, value| IpPrefix::with_lengths(value.client, {v4}, {v6})"),
                }
            }
        };
        self.calls.push(format!("authority({closure})"));
    }

    fn text(&self) -> String {
        let import = |path: &&str| match path.ends_with("RegistrableDomain") {
            true => format!("use {path}; // feature `public-suffix`\n"),
            false => format!("use {path};\n"),
        };
        let imports: String = self.imports.iter().map(import).collect();
        let fields: String = self
            .fields
            .iter()
            .map(|field| format!("    {field},\n"))
            .collect();
        let calls: String = self
            .calls
            .iter()
            .map(|call| format!("    .{call}\n"))
            .collect();
        format!(
            "{imports}\nstruct Value {{\n{fields}    // and what you cache\n}}\n\n\
             let cache = Cache::<String, Value>::builder()\n{calls}    .build();\n"
        )
    }
}

fn literal(number: u64) -> String {
    thousands(number).replace(',', "_")
}
