//! The caches under comparison, behind one trait that compiles to direct calls.

pub(crate) mod any;
pub(crate) mod async_loaders;
#[cfg(not(rainbarrel_lean))]
mod locked;
#[cfg(not(rainbarrel_lean))]
pub(crate) mod moka_loaders;
#[cfg(not(rainbarrel_lean))]
mod peers;

use rainbarrel::EvictionPolicy;

use crate::isolate::Emit;
use crate::options::Options;
use crate::workloads::keys::{Numbers, Types};
use crate::workloads::{Access, Contender, Settings, ours, quick};

pub(crate) const OURS: &str = "rainbarrel";
pub(crate) const QUICK_CACHE: &str = "quick_cache";
pub(crate) const MOKA: &str = "moka";
pub(crate) const NO_CACHE: &str = "no cache";

/// A measurement that can be compiled for each contender.
pub(crate) trait Trial<K: Types> {
    fn run<C: Contender<K>>(&self, settings: &Settings, emit: Emit);
}

#[derive(Clone, Copy, PartialEq)]
enum Design {
    Ours,
    Nothing,
    Quick,
    #[cfg(not(rainbarrel_lean))]
    Other(peers::Design),
}

/// A contender with its settings.
#[derive(Clone, Copy)]
pub(crate) struct Entrant {
    /// The name on the command line.
    pub(crate) id: &'static str,
    /// The name in tables.
    pub(crate) name: &'static str,
    design: Design,
    pub(crate) settings: Settings,
}

impl Entrant {
    fn new(id: &'static str, name: &'static str, design: Design) -> Self {
        Entrant {
            id,
            name,
            design,
            settings: Settings::default(),
        }
    }

    /// A copy under another name, with changed settings.
    pub(crate) fn variant(
        mut self,
        name: &'static str,
        change: impl FnOnce(&mut Settings),
    ) -> Self {
        self.name = name;
        change(&mut self.settings);
        self
    }

    pub(crate) fn no_cache() -> Self {
        Entrant::new("none", NO_CACHE, Design::Nothing)
    }

    pub(crate) fn all() -> Vec<Self> {
        let ours = |id| Entrant::new(id, OURS, Design::Ours);
        let policy = |id, name, policy| ours(id).variant(name, |s| s.policy = policy);
        let mut all = vec![
            ours("ours"),
            // A policy that is added here appears in every section that compares policies.
            policy("clock", "rainbarrel, CLOCK", EvictionPolicy::Clock),
            policy("ours-lru", "rainbarrel, LRU", EvictionPolicy::Lru),
            policy(
                "size-aware",
                "rainbarrel, size-aware",
                EvictionPolicy::SizeAware,
            ),
            ours("view").variant("rainbarrel, view()", |s| s.access = Access::View),
            ours("many").variant("rainbarrel, get_many", |s| s.access = Access::Many),
            ours("view-many").variant("rainbarrel, view().get_many", |s| {
                s.access = Access::ViewMany
            }),
            Entrant::new("quick_cache", QUICK_CACHE, Design::Quick),
        ];
        #[cfg(not(rainbarrel_lean))]
        all.extend(
            peers::ALL.map(|(id, name, design)| Entrant::new(id, name, Design::Other(design))),
        );
        all.push(Entrant::no_cache());
        all
    }

    /// Those that the command line picks, with the ways to read in batches.
    pub(crate) fn chosen_for_reads(options: &Options, capacity: usize) -> Vec<Self> {
        let mut all = Self::all();
        all.retain(|e| match e.design {
            Design::Nothing => options.contenders.names(e.id),
            _ => options.contenders.allows(e.id),
        });
        let sized = |entrant: &Self| Self::named(options, entrant.id, capacity);
        all.iter().map(sized).collect()
    }

    /// The entrant with this id, whether or not the command line picks it.
    pub(crate) fn named(options: &Options, id: &str, capacity: usize) -> Self {
        let found = Self::all().into_iter().find(|entrant| entrant.id == id);
        let mut entrant = found.expect("a known id");
        entrant.settings.capacity = capacity;
        entrant.settings.shards = options.shards;
        entrant
    }

    /// The one that each of the others is paired with, on the bare workloads.
    pub(crate) fn yardstick(options: &Options, capacity: usize) -> Self {
        Self::named(options, &options.against, capacity)
    }

    /// Those that the command line picks, each reading with `get`.
    pub(crate) fn chosen(options: &Options, capacity: usize) -> Vec<Self> {
        let mut all = Self::chosen_for_reads(options, capacity);
        all.retain(|entrant| entrant.settings.access == Access::Get);
        all
    }

    /// rainbarrel with its defaults, if the command line picks it.
    pub(crate) fn ours_if_chosen(options: &Options, capacity: usize) -> Option<Self> {
        let chosen = Self::chosen(options, capacity);
        chosen.into_iter().find(|entrant| entrant.name == OURS)
    }

    pub(crate) fn is_ours(&self) -> bool {
        self.design == Design::Ours
    }

    pub(crate) fn run<K: Types>(&self, trial: &impl Trial<K>, emit: Emit) {
        assert!(
            self.settings.quota.is_none(),
            "quotas need `run_with_quota`"
        );
        match self.design {
            Design::Ours => trial.run::<ours::Ours<K>>(&self.settings, emit),
            Design::Nothing => trial.run::<Nothing>(&self.settings, emit),
            Design::Quick => trial.run::<quick::Quick<K>>(&self.settings, emit),
            #[cfg(not(rainbarrel_lean))]
            Design::Other(design) => design.run(trial, &self.settings, emit),
        }
    }

    /// Like `run`, but honours a quota. Apart, so that quotas are compiled for `u64` keys only.
    pub(crate) fn run_with_quota(&self, trial: &impl Trial<Numbers>, emit: Emit) {
        match self.settings.quota {
            Some(_) => trial.run::<ours::WithQuota>(&self.settings, emit),
            None => self.run(trial, emit),
        }
    }
}

/// Calibrates the clocks in the parent, so that no child spends its time on that.
pub(crate) fn calibrate_clocks() {
    quanta::Clock::new();
    #[cfg(not(rainbarrel_lean))]
    peers::calibrate_clock();
}

/// Stores nothing, and so shows what the harness itself costs.
struct Nothing;

impl<K: Types> Contender<K> for Nothing {
    fn build(_: &Settings) -> Self {
        Nothing
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        std::hint::black_box(key);
        None
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        std::hint::black_box(key);
    }
}
