//! Cases that only a rare seed reaches.

use std::time::Duration;

use ringcache::{Cache, Policy, Value, Verdict};

use crate::common::Scratch;

#[test]
fn below_its_limit_a_cache_refuses_no_write_because_an_expired_entry_is_vetoed() {
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        let options = Cache::options().capacity(20_000).max_capacity(1 << 30).policy(policy);
        let cache = scratch.create(options.on_evict(|_| Verdict::Veto));
        cache.put("expired", Value::new("").expiry(Duration::ZERO)).unwrap();
        for _ in 0..100 {
            cache.put("rewritten", [0; 1000]).unwrap_or_else(|error| panic!("{policy}: {error}"));
        }
    }
}
