use std::fmt;
use std::hash::{BuildHasher, Hasher};

/// The default hash function, with a random key of its own for each cache, so that strangers
/// cannot choose keys that collide. Which function it is may change between releases.
#[derive(Clone)]
pub struct DefaultHashBuilder(ahash::RandomState);

impl Default for DefaultHashBuilder {
    fn default() -> Self {
        if cfg!(rainbarrel_loom) {
            // Each run of a model must take the same path.
            return Self(ahash::RandomState::with_seeds(1, 2, 3, 4));
        }
        Self(ahash::RandomState::new())
    }
}

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

/// The state of one hash by [`DefaultHashBuilder`].
#[derive(Clone)]
pub struct DefaultHasher(ahash::AHasher);

macro_rules! forward {
    ($($method:ident: $input:ty),*) => {$(
        #[inline]
        fn $method(&mut self, input: $input) {
            self.0.$method(input);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward!(
        write: &[u8], write_u8: u8, write_u16: u16, write_u32: u32, write_u64: u64,
        write_u128: u128, write_usize: usize
    );

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

// Neither shows its key.
impl fmt::Debug for DefaultHashBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHashBuilder").finish_non_exhaustive()
    }
}

impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}
