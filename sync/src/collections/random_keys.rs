//! The hash table's default hasher, which an exploration can repeat.

use std::hash::{BuildHasher, DefaultHasher, RandomState};

use fescue_runtime::internal::is_exploring;

/// std's [`RandomState`], except that one made in an exploration has fixed keys. Which keys share a
/// bucket decides who waits for whom, and that must not differ between schedules.
#[derive(Clone, Debug)]
pub struct RandomKeys(Option<RandomState>);

impl Default for RandomKeys {
    fn default() -> Self {
        Self((!is_exploring()).then(RandomState::new))
    }
}

impl BuildHasher for RandomKeys {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        self.0.as_ref().map_or_else(DefaultHasher::new, RandomState::build_hasher)
    }
}
