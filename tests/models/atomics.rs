//! Sequentially consistent atomics. loom takes a `SeqCst` load or store for a weaker one, and would find
//! faults that cannot happen. So each is a read-modify-write here, which always sees the latest value.

use loom::sync::atomic::{self, Ordering};

macro_rules! consistent {
    ($name:ident, $value:ty) => {
        #[derive(Default)]
        pub(crate) struct $name(atomic::$name);

        #[allow(dead_code, reason = "each type needs only some")]
        impl $name {
            pub(crate) fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub(crate) fn load(&self, order: Ordering) -> $value {
                self.0.fetch_or(Default::default(), order)
            }

            pub(crate) fn store(&self, value: $value, order: Ordering) {
                self.0.swap(value, order);
            }

            pub(crate) fn fetch_update(
                &self,
                order: Ordering,
                _: Ordering,
                update: impl Fn($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                loop {
                    let old = self.load(order);
                    let new = update(old).ok_or(old)?;
                    if self.0.compare_exchange(old, new, order, order).is_ok() {
                        return Ok(old);
                    }
                }
            }
        }

        impl std::ops::Deref for $name {
            type Target = atomic::$name;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }
    };
}

consistent!(AtomicBool, bool);
consistent!(AtomicU64, u64);
consistent!(AtomicUsize, usize);
