//! The calls that every cache of expiring items has.

/// Gives a cache with a field `groups` its `len`, `is_empty`, `reap` and `Debug`.
macro_rules! upkeep_methods {
    ($cache:ident $(<$($parameter:ident: $bound:ident),*>)?, $items:literal) => {
        impl$(<$($parameter: $bound),*>)? $cache$(<$($parameter),*>)? {
            #[doc = concat!("How many ", $items, " it holds, with expired ones not yet reaped.")]
            pub fn len(&self) -> u64 {
                self.groups.len()
            }

            #[doc = concat!("Whether it holds no ", $items, ".")]
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }

            #[doc = concat!("Removes the expired ", $items, ", at a cost that follows their number.")]
            pub fn reap(&self) {
                self.groups.reap();
            }
        }

        impl$(<$($parameter: $bound),*>)? std::fmt::Debug for $cache$(<$($parameter),*>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut out = f.debug_struct(stringify!($cache));
                out.field("len", &self.len());
                out.field("footprint", &self.groups.footprint()).finish()
            }
        }
    };
}

pub(super) use upkeep_methods;
